// The commands that ask a running server through its admin socket.
#include "cli/admin.h"

#include <fmt/format.h>

#include <algorithm>

#include "cli/json.h"
#include "cli/quantities.h"
#include "cli/server_commands.h"
#include "cli/status_text.h"
#include "cli/table.h"
#include "cli/terminal.h"
#include "server/admin.h"
#include "server/volume_work.h"

namespace hither::cli {
namespace {

Row row_of(const proto::AdminReply::Volume& volume) {
  if (volume.unavailable()) {
    return {volume.name() + " (unavailable)", "-", "-", "-", "-", "-", "-", "-", "-"};
  }
  const proto::SpaceReport& space = volume.space();
  const bool retired = volume.retired();
  return {retired ? volume.id() + " (retired)" : volume.name() + (volume.encrypted() ? " (encrypted)" : ""),
          retired ? "-" : std::string(compression_name(volume.compression())),
          retired ? "-" : format_duration(std::chrono::seconds(space.retention_s())),
          format_size(space.live_bytes()),
          format_size(space.stored_bytes()),
          format_size(space.history_bytes()),
          std::to_string(volume.inodes()),
          std::to_string(volume.snapshots()),
          std::to_string(volume.connected_sessions())};
}

std::string volumes_text(const proto::AdminReply& reply) {
  const bool clustered =
      std::ranges::any_of(reply.volumes(), [](const auto& one) { return !one.server().empty(); });
  std::vector<Row> rows{
      {"NAME", "COMPRESSION", "RETENTION", "LIVE", "STORED", "HISTORY", "INODES", "SNAPSHOTS", "CLIENTS"}};
  if (clustered) {
    rows.back().emplace_back("SERVER");
  }
  std::string notes;
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    rows.push_back(row_of(volume));
    if (clustered) {
      rows.back().push_back(volume.server().empty() ? "-" : volume.server());
    }
    if (volume.space().squeezed() && !volume.retired()) {
      notes += fmt::format("{}: history {}\n", volume.name(), describe_history(volume.space()));
    }
  }
  return format_table(clustered ? "<<>>>>>>>>" : "<<>>>>>>>", rows) + notes;
}

std::string servers_text(const proto::AdminReply& reply) {
  std::vector<Row> rows{{"SERVER", "ADDRESS", "VOLUMES"}};
  for (const proto::AdminReply::Server& one : reply.servers()) {
    rows.push_back({one.id() + (one.asked() ? " (this)" : ""), one.address(),
                    one.volumes().empty() ? "-" : fmt::format("{}", fmt::join(one.volumes(), ", "))});
  }
  return format_table("<<<", rows);
}

std::string quotas_text(const std::string& volume, const proto::AdminReply& reply) {
  std::vector<Row> rows{{"FOLDER", "BYTES", "LIMIT", "INODES", "LIMIT"}};
  for (const proto::AdminReply::Quota& quota : reply.quotas()) {
    rows.push_back({volume + ":" + quota.folder(), format_size(quota.bytes()),
                    quota.has_byte_limit() ? format_size(quota.byte_limit()) : "none",
                    std::to_string(quota.inodes()),
                    quota.has_inode_limit() ? std::to_string(quota.inode_limit()) : "none"});
  }
  return format_table("<>>>>", rows);
}

bool is_exceeded(const proto::AdminReply::Quota& quota) {
  return (quota.has_byte_limit() && quota.bytes() > quota.byte_limit()) ||
         (quota.has_inode_limit() && quota.inodes() > quota.inode_limit());
}

void copy_limit(const QuotaCommand::Limit& limit, proto::AdminRequest::Quota::Limit& into) {
  if (limit.most) {
    into.set_most(*limit.most);
  }
}

}  // namespace

Result<proto::AdminReply> ask_server(const std::string& data_folder, const proto::AdminRequest& request) {
  ProgressLine line;
  return server::ask_admin(data_folder, request, [&](std::string_view activity) { line.show(activity); });
}

Result<void> run(const InviteCommand& command) {
  proto::AdminRequest request;
  const bool has_limits = !command.folder.empty() || command.read_only || !command.name.empty();
  auto& invite = has_limits ? *request.mutable_invite_with_limits() : *request.mutable_invite();
  invite.set_volume(command.volume);
  invite.set_lifetime_s(command.lifetime.count());
  invite.set_proxy_group(command.proxy_group);
  invite.set_folder(command.folder);
  invite.set_read_only(command.read_only);
  invite.set_name(command.name);
  HITHER_ASSIGN(const proto::AdminReply reply, server::ask_admin(command.data_folder, request));
  HITHER_ASSIGN(const net::Invitation invitation, net::Invitation::parse(reply.invitation()));
  if (invitation.address.is_loopback()) {
    tell(fmt::format(
        "this invitation works only on this machine; for another, run 'hither serve' with --listen "
        "0.0.0.0:{} and invite again",
        invitation.address.port));
  }
  return print(reply.invitation() + "\n");
}

Result<void> run(const VolumeCommand& command) {
  proto::AdminRequest request;
  auto& settings = command.create ? *request.mutable_create_volume() : *request.mutable_set_volume();
  settings = server::to_message(command.settings);
  settings.set_volume(command.name);
  HITHER_TRY(server::ask_admin(command.data_folder, request));
  return {};
}

Result<void> run(const RetireCommand& command) {
  proto::AdminRequest request;
  request.mutable_retire_volume()->set_volume(command.name);
  request.mutable_retire_volume()->set_purge(command.purge);
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  tell_of_unreachable({reply.unreachable().begin(), reply.unreachable().end()},
                      "stay on that machine until the volume is revived");
  if (!command.purge) {
    tell(fmt::format(
        "retired the volume '{0}' and kept its files; 'hither volume revive {0}' brings it back, and "
        "'hither volume retire {0} --purge' deletes them",
        command.name));
  }
  return {};
}

Result<void> run(const ReviveCommand& command) {
  proto::AdminRequest request;
  request.set_revive_volume(command.name);
  HITHER_TRY(ask_server(command.data_folder, request));
  return {};
}

Result<void> run(const QuotaCommand& command) {
  proto::AdminRequest request;
  proto::AdminRequest::Quota& quota = *request.mutable_quota();
  quota.set_volume(command.folder.name);
  quota.set_folder(command.folder.path.substr(1));
  if (command.bytes) {
    copy_limit(*command.bytes, *quota.mutable_bytes());
  }
  if (command.inodes) {
    copy_limit(*command.inodes, *quota.mutable_inodes());
  }
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  tell_of_unreachable({reply.unreachable().begin(), reply.unreachable().end()}, "are not counted yet");
  if (command.set && !reply.quotas().empty() && is_exceeded(reply.quotas(0))) {
    tell(
        "it already holds more than its limit; nothing is removed, but it cannot grow until it is below "
        "that");
  }
  return print(command.json ? quotas_json(reply) : quotas_text(command.folder.name, reply));
}

Result<void> run(const ListVolumesCommand& command) {
  proto::AdminRequest request;
  request.set_list_volumes(true);
  HITHER_ASSIGN(const proto::AdminReply reply, server::ask_admin(command.data_folder, request));
  return print(command.json ? volumes_json(reply) : volumes_text(reply));
}

Result<void> run(const MoveVolumeCommand& command) {
  proto::AdminRequest request;
  request.mutable_move_volume()->set_volume(command.name);
  request.mutable_move_volume()->set_to(command.to);
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    tell(fmt::format("the volume '{}' is now on {}", volume.name(), volume.server()));
  }
  return {};
}

Result<void> run(const ListServersCommand& command) {
  proto::AdminRequest request;
  request.set_list_servers(true);
  HITHER_ASSIGN(const proto::AdminReply reply, server::ask_admin(command.data_folder, request));
  return print(command.json ? servers_json(reply) : servers_text(reply));
}

}  // namespace hither::cli
