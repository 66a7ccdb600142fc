// The only file of the command line that includes nlohmann/json.
#include "cli/json.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "chunk/compression.h"
#include "cli/diagnosis.h"
#include "cli/moments.h"
#include "cli/top_sample.h"
#include "cli/words.h"

namespace hither::cli {
namespace {

using Json = nlohmann::ordered_json;

std::string as_line(const Json& json) {
  return with_safe_strings(json.dump(-1, ' ', false, Json::error_handler_t::replace)) + "\n";
}

Json with_space(Json object, const proto::SpaceReport& space) {
  object["live_bytes"] = space.live_bytes();
  object["stored_bytes"] = space.stored_bytes();
  object["history_bytes"] = space.history_bytes();
  object["retention_s"] = space.retention_s();
  object["earliest"] =
      space.earliest_s() == 0 ? Json() : Json(format_rfc3339({.tv_sec = space.earliest_s()}));
  object["history_shortened"] = space.squeezed();
  return object;
}

Json as_object(const sdk::Entry& entry) {
  Json object;
  object["name"] = entry.name;
  object["type"] = word_for(entry.kind);
  object["size"] = entry.size;
  object["mode"] = fmt::format("{:04o}", entry.mode & ALLPERMS);
  object["links"] = entry.links;
  object["modified"] = format_rfc3339(entry.modified);
  object["generation"] = entry.generation;
  for (const auto& [key, text] : {std::pair{"target", &entry.target},
                                  {"producer", &entry.producer},
                                  {"content_type", &entry.content_type},
                                  {"digest", &entry.digest}}) {
    if (!text->empty()) {
      object[key] = *text;
    }
  }
  return object;
}

Json as_object(const sdk::Snapshot& snapshot) {
  return {{"name", snapshot.name}, {"created", format_rfc3339(snapshot.created)}};
}

Json as_object(const sdk::Difference& found) {
  return {{"change", word_for(found.what)}, {"path", found.path}, {"type", word_for(found.kind)}};
}

Json as_object(const MountStatus& status) {
  const proto::MountReport report = status.report.value_or(proto::MountReport());
  Json object{{"mount_point", status.mount.point},
              {"name", status.mount.profile()},
              {"server", report.server()},
              {"volume", report.volume()},
              {"transport", report.transport()},
              {"running", status.report.has_value()},
              {"safe", status.report && is_all_sent(report)},
              {"connected", report.connected()},
              {"ended", report.ended()},
              {"problem", status.report ? report.problem() : status.report.error().describe()},
              {"unsent_changes", report.unsent_changes()},
              {"unsent_bytes", report.unsent_bytes()},
              {"conflicts", std::vector(report.conflicts().begin(), report.conflicts().end())},
              {"round_trip", report.round_trip_us()},
              {"leases", report.leases()},
              {"server_waits", report.server_waits()},
              {"recalls", report.recalls()},
              {"batches", report.batches()},
              {"chunk_bytes_sent", report.chunk_bytes_sent()},
              {"chunk_bytes_fetched", report.chunk_bytes_fetched()}};
  return with_space(std::move(object), report.space());
}

template <typename Item>
std::string as_array_line(std::span<const Item> items) {
  Json list = Json::array();
  for (const Item& item : items) {
    list.push_back(as_object(item));
  }
  return as_line(list);
}

}  // namespace

std::string status_json(const MountStatus& status) { return as_line(as_object(status)); }

std::string status_json(std::span<const MountStatus> mounts) { return as_array_line(mounts); }

std::string sample_json(const TopSample& sample) {
  Json operations = Json::array();
  for (const TopSample::Operation& one : sample.operations) {
    operations.push_back({{"name", one.name},
                          {"per_s", one.per_s},
                          {"mean_us", one.mean_us ? Json(*one.mean_us) : Json()},
                          {"total", one.total}});
  }
  Json object = as_object(sample.status);
  object.update({{"interval_s", sample.interval_s},
                 {"operations_per_s", sample.operations_per_s},
                 {"read_bytes_per_s", sample.read_bytes_per_s},
                 {"written_bytes_per_s", sample.written_bytes_per_s},
                 {"fetched_bytes_per_s", sample.fetched_bytes_per_s},
                 {"sent_bytes_per_s", sample.sent_bytes_per_s},
                 {"server_waits_per_s", sample.server_waits_per_s},
                 {"recalls_per_s", sample.recalls_per_s},
                 {"cache_hit_ratio", sample.hit_ratio ? Json(*sample.hit_ratio) : Json()},
                 {"cache_hits", sample.hits},
                 {"cache_misses", sample.misses},
                 {"operations", operations}});
  return as_line(object);
}

std::string diagnoses_json(std::span<const Diagnosis> diagnoses) {
  Json list = Json::array();
  for (const Diagnosis& one : diagnoses) {
    list.push_back({{"check", one.check},
                    {"subject", one.subject},
                    {"status", word_for(one.level)},
                    {"finding", one.finding},
                    {"advice", one.advice}});
  }
  return as_line(list);
}

std::string volumes_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    Json object{{"name", volume.name()},
                {"id", volume.id()},
                {"retired", volume.retired()},
                {"encrypted", volume.retired() || volume.unavailable() ? Json() : Json(volume.encrypted())},
                {"server", volume.server().empty() ? Json() : Json(volume.server())},
                {"available", !volume.unavailable()},
                {"compression", volume.retired() ? Json() : Json(compression_name(volume.compression()))},
                {"bytes", volume.space().live_bytes()},
                {"inodes", volume.inodes()},
                {"snapshots", volume.snapshots()},
                {"connected_sessions", volume.connected_sessions()}};
    list.push_back(with_space(std::move(object), volume.space()));
  }
  return as_line(list);
}

std::string clients_json(const proto::AdminReply& reply) {
  const auto text = [](const std::string& value) { return value.empty() ? Json() : Json(value); };
  const auto time = [](std::int64_t seconds) {
    return seconds == 0 ? Json() : Json(format_rfc3339({.tv_sec = seconds}));
  };
  Json list = Json::array();
  for (const proto::AdminReply::Client& one : reply.clients()) {
    Json sessions = Json::array();
    for (const proto::AdminReply::Session& session : one.sessions()) {
      sessions.push_back({{"label", session.label()},
                          {"connected", !session.address().empty()},
                          {"leases", session.leases()},
                          {"locked_files", session.locked_files()},
                          {"lapsed", time(session.lapsed_unix_s())}});
    }
    list.push_back({{"id", one.id()},
                    {"name", text(one.name())},
                    {"volume", one.volume()},
                    {"path", text(one.folder())},
                    {"read_only", one.read_only()},
                    {"proxy_group", text(one.proxy_group())},
                    {"joined", time(one.joined_unix_s())},
                    {"joined_from", text(one.joined_from())},
                    {"revoked", one.revoked_unix_s() != 0},
                    {"revoked_at", time(one.revoked_unix_s())},
                    {"connected", one.unavailable() ? Json() : Json(!one.address().empty())},
                    {"address", text(one.address())},
                    {"sessions", std::move(sessions)}});
  }
  return as_line(list);
}

std::string servers_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::AdminReply::Server& one : reply.servers()) {
    list.push_back({{"id", one.id()},
                    {"address", one.address()},
                    {"this", one.asked()},
                    {"volumes", std::vector<std::string>(one.volumes().begin(), one.volumes().end())}});
  }
  return as_line(list);
}

std::string quotas_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::AdminReply::Quota& quota : reply.quotas()) {
    list.push_back({{"folder", quota.folder()},
                    {"bytes", quota.bytes()},
                    {"byte_limit", quota.has_byte_limit() ? Json(quota.byte_limit()) : Json()},
                    {"inodes", quota.inodes()},
                    {"inode_limit", quota.has_inode_limit() ? Json(quota.inode_limit()) : Json()}});
  }
  return as_line(list);
}

std::string snapshots_json(std::span<const sdk::Snapshot> snapshots) { return as_array_line(snapshots); }

std::string differences_json(std::span<const sdk::Difference> differences) {
  return as_array_line(differences);
}

std::string entries_json(std::span<const sdk::Entry> entries) { return as_array_line(entries); }

std::string collected_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::CollectReport& report : reply.collected()) {
    list.push_back({{"volume", report.volume()},
                    {"freed_bytes", report.freed_bytes()},
                    {"chunks", report.chunks()},
                    {"chunk_bytes", report.chunk_bytes()},
                    {"history_bytes", report.history_bytes()},
                    {"old_records", report.old_records()},
                    {"unlinked_files", report.unlinked_files()},
                    {"absent_sessions", report.absent_sessions()}});
  }
  return as_line(list);
}

std::string checked_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::CheckReport& report : reply.checked()) {
    list.push_back(
        {{"volume", report.volume()},
         {"clean", report.problem_count() == 0},
         {"inodes", report.inodes()},
         {"chunks", report.chunks()},
         {"objects", report.objects()},
         {"snapshots", report.snapshots()},
         {"problem_count", report.problem_count()},
         {"repairable", report.repairable()},
         {"repaired", report.repaired()},
         {"problems", std::vector(report.problems().begin(), report.problems().end())},
         {"damaged_file_count", report.damaged_file_count()},
         {"damaged_files", std::vector(report.damaged_files().begin(), report.damaged_files().end())}});
  }
  return as_line(list);
}

std::string copied_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::CopyReport& report : reply.copied()) {
    list.push_back({{"volume", report.volume()},
                    {"inodes", report.inodes()},
                    {"snapshots", report.snapshots()},
                    {"stored_bytes", report.stored_bytes()},
                    {"damaged_chunks", report.damaged_chunks()}});
  }
  return as_line(list);
}

std::string warmed_json(const proto::WarmReport& warmed) {
  return as_line({{"files", warmed.files()}, {"bytes", warmed.bytes()}, {"cache_full", warmed.cache_full()}});
}

std::string snapshot_json(const sdk::Snapshot& made) {
  Json object = as_object(made);
  object["unreachable"] = made.unreachable;
  return as_line(object);
}

std::string restored_json(const sdk::Restored& restored) {
  return as_line({{"names", restored.names}, {"unreachable", restored.unreachable}});
}

std::string cloned_json(const sdk::Cloned& cloned) {
  return as_line({{"inodes", cloned.inodes}, {"bytes", cloned.bytes}, {"unreachable", cloned.unreachable}});
}

std::string ready_json(const std::string& cursor) {
  return as_line({{"event", "ready"}, {"cursor", cursor}});
}

std::string event_json(const sdk::Event& event) {
  Json object;
  object["event"] = word_for(event.what);
  object["path"] = event.path;
  if (!event.from.empty()) {
    object["from"] = event.from;
  }
  object["type"] = word_for(event.kind);
  object["size"] = event.size;
  object["time"] = format_rfc3339(event.time);
  object["cursor"] = event.cursor;
  return as_line(object);
}

std::string entry_json(const sdk::Entry& entry) { return as_line(as_object(entry)); }

std::string fetched_json(const std::string& path, std::uint64_t files, std::uint64_t bytes) {
  return as_line({{"path", path}, {"files", files}, {"bytes", bytes}});
}

std::string published_json(const std::string& path, std::uint64_t files, const sdk::Published& published,
                           bool with_entry) {
  Json object{{"path", path},
              {"files", files},
              {"size", published.bytes},
              {"uploaded_bytes", published.uploaded_bytes},
              {"repeated", published.repeated},
              {"unreachable", published.unreachable}};
  if (with_entry) {
    object.update(as_object(published.entry));
  }
  return as_line(object);
}

std::string_view compression_name(std::uint32_t number) {
  const std::optional<chunk::Compression> compression = chunk::compression_numbered(number);
  return compression ? chunk::name_of(*compression) : "unknown";
}

}  // namespace hither::cli
