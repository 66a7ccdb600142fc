#include "server/admin.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <system_error>

#include "base/bytes.h"
#include "fs/inode_numbers.h"
#include "fs/names.h"
#include "proto/commands.pb.h"
#include "server/data_folder.h"
#include "server/server.h"
#include "server/volume_work.h"

namespace hither::server {
namespace {

constexpr std::chrono::seconds kPatience{60};
constexpr std::chrono::milliseconds kProgressGap{200};

Result<void> move_volume(Server& server, const proto::AdminRequest::Move& asked, const Progress& progress,
                         proto::AdminReply& reply) {
  HITHER_ASSIGN(const std::string address, server.move_volume(asked.volume(), asked.to(), progress));
  proto::AdminReply::Volume& moved = *reply.add_volumes();
  moved.set_name(asked.volume());
  moved.set_server(address);
  return {};
}

proto::SetQuota limits_in(const proto::AdminRequest::Quota& asked) {
  proto::SetQuota limits;
  limits.set_lift_bytes(asked.has_bytes() && !asked.bytes().has_most());
  limits.set_lift_inodes(asked.has_inodes() && !asked.inodes().has_most());
  if (asked.bytes().has_most()) {
    limits.set_bytes(asked.bytes().most());
  }
  if (asked.inodes().has_most()) {
    limits.set_inodes(asked.inodes().most());
  }
  return limits;
}

Result<void> serve_quota(Server& server, const proto::AdminRequest::Quota& asked, const Progress& progress,
                         proto::AdminReply& reply) {
  proto::Command command;
  command.mutable_place()->set_path(asked.folder());
  if (asked.has_bytes() || asked.has_inodes()) {
    *command.mutable_set_quota() = limits_in(asked);
    HITHER_ASSIGN(const proto::Outcome set, server.run(asked.volume(), command, progress));
    *reply.mutable_unreachable() = set.unreachable();
  }
  command.set_get_quotas(true);
  HITHER_ASSIGN(const proto::Outcome got, server.run(asked.volume(), command, progress));
  for (const proto::FolderQuota& found : got.quotas()) {
    proto::AdminReply::Quota& listed = *reply.add_quotas();
    listed.set_folder(found.path());
    listed.set_bytes(found.quota().usage().bytes());
    listed.set_inodes(found.quota().usage().inodes());
    if (found.quota().has_byte_limit()) {
      listed.set_byte_limit(found.quota().byte_limit());
    }
    if (found.quota().has_inode_limit()) {
      listed.set_inode_limit(found.quota().inode_limit());
    }
  }
  return {};
}

/// Fails once the caller has gone.
Progress progress_to(net::ControlLine& line) {
  return [&line, due = BootClock::now() + kProgressGap](std::string_view activity) mutable -> Result<void> {
    if (BootClock::now() < due) {
      return {};
    }
    due = BootClock::now() + kProgressGap;
    proto::AdminReply reply;
    reply.set_progress(std::string(activity));
    return line.send(reply.SerializeAsString());
  };
}

template <typename Report>
Result<void> take(Result<std::vector<Report>> reports, google::protobuf::RepeatedPtrField<Report>& into) {
  HITHER_TRY(reports);
  into.Add(reports->begin(), reports->end());
  return {};
}

/// Each name must be a directory itself, since no link is followed on the way to a client's folder.
Result<std::string> check_folder(Server& server, const proto::AdminRequest::Invite& asked,
                                 const Progress& progress) {
  std::string folder;
  for (const std::string& name : fs::names_in(asked.folder())) {
    folder += "/" + name;
    proto::Command command;
    command.mutable_place()->set_path(folder);
    command.mutable_describe();
    const Result<proto::Outcome> found = server.run(asked.volume(), command, progress);
    if (!found && found.error().message.starts_with("there is no /")) {
      return fail(ENOENT, fmt::format("the volume '{}' has no folder {}; make it first", asked.volume(),
                                      printable(folder)));
    }
    HITHER_TRY(Result<proto::Outcome>(found));
    const proto::Item& item = found->description().item();
    if (name == ".." || !S_ISDIR(item.record().mode()) || fs::is_shelf(InodeId{item.inode()})) {
      return fail(ENOTDIR,
                  fmt::format("{} is not a folder of the volume; give a folder's own path, with no link, "
                              "'..' or snapshot in it",
                              printable(folder)));
    }
  }
  return folder.empty() ? "/" : folder;
}

Result<void> invite(Server& server, const proto::AdminRequest::Invite& asked, const Progress& progress,
                    proto::AdminReply& reply) {
  net::Rights rights{.volume = asked.volume(),
                     .read_only = asked.read_only(),
                     .proxy_group = asked.proxy_group(),
                     .name = asked.name()};
  HITHER_ASSIGN(rights.folder, check_folder(server, asked, progress));
  HITHER_ASSIGN(const net::Invitation invitation,
                server.invite(rights, std::chrono::seconds(asked.lifetime_s())));
  reply.set_invitation(invitation.text());
  return {};
}

Result<void> work_on_clients(Server& server, const proto::AdminRequest& request, const Progress& progress,
                             proto::AdminReply& reply) {
  if (request.has_list_clients()) {
    return take(server.list_clients(progress), *reply.mutable_clients());
  }
  std::vector<std::string> untold;
  HITHER_ASSIGN(*reply.add_clients(), request.has_release_client()
                                          ? server.release_client(request.release_client(), progress)
                                          : server.revoke_client(request.revoke_client(), progress, untold));
  reply.mutable_untold_servers()->Add(untold.begin(), untold.end());
  return {};
}

Result<void> carry_out(Server& server, const proto::AdminRequest& request, const Progress& progress,
                       proto::AdminReply& reply) {
  if (request.has_collect()) {
    CollectOptions options{.dry_run = request.collect().dry_run()};
    if (request.collect().has_grace_s()) {
      options.grace = options.absence = std::chrono::seconds(request.collect().grace_s());
    }
    return take(server.collect(options, progress), *reply.mutable_collected());
  }
  if (request.has_check()) {
    const CheckOptions options{.verify_data = request.check().verify_data(),
                               .repair = request.check().repair()};
    return take(server.check(options, progress), *reply.mutable_checked());
  }
  if (request.has_back_up_to()) {
    return take(server.back_up(request.back_up_to(), progress), *reply.mutable_copied());
  }
  if (request.has_invite() || request.has_invite_with_limits()) {
    return invite(server, request.has_invite() ? request.invite() : request.invite_with_limits(), progress,
                  reply);
  }
  if (request.has_create_volume()) {
    HITHER_ASSIGN(const VolumeSettings settings, settings_in(request.create_volume()));
    return server.create_volume(request.create_volume().volume(), settings);
  }
  if (request.has_set_volume()) {
    HITHER_ASSIGN(const VolumeSettings settings, settings_in(request.set_volume()));
    return server.configure_volume(request.set_volume().volume(), settings);
  }
  if (request.has_retire_volume()) {
    const proto::AdminRequest::Retire& asked = request.retire_volume();
    return take(server.retire_volume(asked.volume(), asked.purge(), progress), *reply.mutable_unreachable());
  }
  if (request.has_revive_volume()) {
    return server.revive_volume(request.revive_volume(), progress);
  }
  if (request.has_quota()) {
    return serve_quota(server, request.quota(), progress, reply);
  }
  if (request.has_move_volume()) {
    return move_volume(server, request.move_volume(), progress, reply);
  }
  if (request.has_list_clients() || request.has_release_client() || request.has_revoke_client()) {
    return work_on_clients(server, request, progress, reply);
  }
  if (request.has_list_servers()) {
    return take(server.list_servers(), *reply.mutable_servers());
  }
  return request.has_list_volumes() ? take(server.list_volumes(), *reply.mutable_volumes())
                                    : unknown_request();
}

}  // namespace

void serve_admin(Server& server, net::ControlLine& line) {
  const Result<std::string> bytes = line.receive(kPatience);
  proto::AdminRequest request;
  if (!bytes || !request.ParseFromString(*bytes)) {
    return;
  }
  proto::AdminReply reply;
  if (const Result<void> done = carry_out(server, request, progress_to(line), reply); !done) {
    reply.mutable_failure()->set_code(done.error().code);
    reply.mutable_failure()->set_message(done.error().describe());
  }
  std::ignore = line.send(reply.SerializeAsString());  // The caller may have given up.
}

Result<net::ControlLine> connect_admin(const std::string& data_folder) {
  Result<net::ControlLine> line = net::ControlLine::connect(admin_socket_in(data_folder));
  if (line) {
    return line;
  }
  const int code = line.error().code;
  if (code == ENOENT || code == ECONNREFUSED || code == ENOTDIR) {
    return fail(
        ECONNREFUSED,
        fmt::format("no server is running on {0}; start one with 'hither serve --data {0}'", data_folder));
  }
  return fail(code,
              fmt::format("cannot reach the server of {} ({}); run this as the user who runs the server",
                          data_folder, std::generic_category().message(code)));
}

Result<proto::AdminReply> ask_admin(const std::string& data_folder, const proto::AdminRequest& request,
                                    const std::function<void(std::string_view)>& on_progress) {
  HITHER_ASSIGN(net::ControlLine line, connect_admin(data_folder));
  const Result<void> sent = line.send(request.SerializeAsString());
  while (true) {
    const Result<std::string> bytes = sent ? line.receive(kPatience) : fail(sent.error());
    proto::AdminReply reply;
    if (!bytes || !reply.ParseFromString(*bytes)) {
      return fail(bytes ? EPROTO : bytes.error().code,
                  fmt::format("the server of {} did not answer; look at its log", data_folder));
    }
    if (reply.has_failure()) {
      return fail(reply.failure().code(), reply.failure().message());
    }
    if (!reply.has_progress()) {
      return reply;
    }
    if (on_progress) {
      on_progress(reply.progress());
    }
  }
}

}  // namespace hither::server
