// The only file of the command line that includes nlohmann/json.
#include "cli/json.h"

#include <nlohmann/json.hpp>

#include "chunk/compression.h"

namespace hither::cli {
namespace {

using Json = nlohmann::ordered_json;

std::string as_line(const Json& json) {
  return json.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
}

Json as_object(const MountStatus& status) {
  const proto::MountReport report = status.report.value_or(proto::MountReport());
  return {{"mount_point", status.mount.point},
          {"name", status.mount.profile()},
          {"server", report.server()},
          {"volume", report.volume()},
          {"running", status.report.has_value()},
          {"safe", status.report && is_all_sent(report)},
          {"connected", report.connected()},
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
}

}  // namespace

std::string status_json(const MountStatus& status) { return as_line(as_object(status)); }

std::string status_json(std::span<const MountStatus> mounts) {
  Json list = Json::array();
  for (const MountStatus& status : mounts) {
    list.push_back(as_object(status));
  }
  return as_line(list);
}

std::string volumes_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    list.push_back({{"name", volume.name()},
                    {"compression", compression_name(volume.compression())},
                    {"bytes", volume.bytes()},
                    {"inodes", volume.inodes()},
                    {"connected_sessions", volume.connected_sessions()}});
  }
  return as_line(list);
}

std::string collected_json(const proto::AdminReply& reply) {
  Json list = Json::array();
  for (const proto::CollectReport& report : reply.collected()) {
    list.push_back({{"volume", report.volume()},
                    {"freed_bytes", report.freed_bytes()},
                    {"chunks", report.chunks()},
                    {"chunk_bytes", report.chunk_bytes()},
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
                    {"stored_bytes", report.stored_bytes()},
                    {"damaged_chunks", report.damaged_chunks()}});
  }
  return as_line(list);
}

std::string warmed_json(const proto::WarmReport& warmed) {
  return as_line({{"files", warmed.files()}, {"bytes", warmed.bytes()}, {"cache_full", warmed.cache_full()}});
}

std::string_view compression_name(std::uint32_t number) {
  const std::optional<chunk::Compression> compression = chunk::compression_numbered(number);
  return compression ? chunk::name_of(*compression) : "unknown";
}

}  // namespace hither::cli
