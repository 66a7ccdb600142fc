// The commands that ask a running server through its admin socket.
#include "server/admin.h"

#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/quantities.h"
#include "cli/terminal.h"

namespace hither::cli {
namespace {

std::string volumes_text(const proto::AdminReply& reply) {
  constexpr std::string_view kRow = "{:{}}  {:11}  {:>10}  {:>10}  {:>7}\n";
  std::size_t width = std::string_view("NAME").size();
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    width = std::max(width, volume.name().size());
  }
  std::string text = fmt::format(kRow, "NAME", width, "COMPRESSION", "SIZE", "INODES", "CLIENTS");
  for (const proto::AdminReply::Volume& volume : reply.volumes()) {
    text += fmt::format(kRow, volume.name(), width, compression_name(volume.compression()),
                        format_size(volume.bytes()), volume.inodes(), volume.connected_sessions());
  }
  return text;
}

}  // namespace

Result<void> run(const InviteCommand& command) {
  proto::AdminRequest request;
  request.mutable_invite()->set_volume(command.volume);
  request.mutable_invite()->set_lifetime_s(command.lifetime.count());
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
  settings.set_volume(command.name);
  settings.set_compression(std::to_underlying(command.compression));
  HITHER_TRY(server::ask_admin(command.data_folder, request));
  return {};
}

Result<void> run(const ListVolumesCommand& command) {
  proto::AdminRequest request;
  request.set_list_volumes(true);
  HITHER_ASSIGN(const proto::AdminReply reply, server::ask_admin(command.data_folder, request));
  return print(command.json ? volumes_json(reply) : volumes_text(reply));
}

}  // namespace hither::cli
