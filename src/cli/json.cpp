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

std::string warmed_json(const proto::WarmReport& warmed) {
  return as_line({{"files", warmed.files()}, {"bytes", warmed.bytes()}, {"cache_full", warmed.cache_full()}});
}

std::string_view compression_name(std::uint32_t number) {
  const std::optional<chunk::Compression> compression = chunk::compression_numbered(number);
  return compression ? chunk::name_of(*compression) : "unknown";
}

}  // namespace hither::cli
