// `up` and `down`: a private server on loopback, and its mounts. Every step of `up` first looks whether it
// is already done, so that it can follow itself, a kill or a reboot.
#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <filesystem>

#include "cli/commands.h"
#include "cli/mount.h"
#include "cli/mount_link.h"
#include "cli/mount_point.h"
#include "cli/process.h"
#include "cli/serve.h"
#include "server/admin.h"
#include "server/volume_set.h"

namespace hither::cli {
namespace {

constexpr std::chrono::seconds kInvitationLifetime{600};
constexpr std::chrono::seconds kStopPatience{60};

std::string server_folder(const client::Folders& folders) { return folders.data + "/server"; }

/// Holds the name of the profile that leads to the private server.
std::string name_file(const client::Folders& folders) { return folders.data + "/profile-name"; }

/// Makes another `up` or `down` wait.
Result<Descriptor> take_turn(const client::Folders& folders) {
  HITHER_TRY(make_folders(folders.data));
  return await_lock(folders.data + "/up.lock");
}

/// Tries the port of last time first, where mounts that outlived the server are still calling.
Result<void> start_server(const client::Folders& folders, PassphraseSource& passphrase) {
  server::ServerOptions options{.data_folder = server_folder(folders)};
  if (const auto profile = client::load_profile(folders, read_file(name_file(folders)).value_or(""))) {
    options.listen.port = profile->address.port;
  }
  const auto start = [&] {
    return run_in_background(folders.state + "/logs/server.log", [&](const auto& ready) {
      passphrase.forget();
      return serve(options, ready);
    });
  };
  Result<void> started = start();
  if (!started && (started.error().code == EADDRINUSE || started.error().code == EACCES)) {
    options.listen.port = 0;
    started = start();
  }
  return started;
}

/// Starts the server if it is not running.
Result<net::Invitation> invite_self(const client::Folders& folders, PassphraseSource& passphrase) {
  proto::AdminRequest request;
  request.mutable_invite()->set_volume(server::kDefaultVolume);
  request.mutable_invite()->set_lifetime_s(kInvitationLifetime.count());
  Result<proto::AdminReply> reply = server::ask_admin(server_folder(folders), request);
  if (!reply && (reply.error().code == ECONNREFUSED || reply.error().code == ECONNRESET)) {
    HITHER_TRY(start_server(folders, passphrase));
    reply = server::ask_admin(server_folder(folders), request);
  }
  HITHER_TRY(reply);
  return net::Invitation::parse(reply->invitation());
}

/// Joining again keeps the client's id, and brings the profile's address and certificate up to date.
Result<std::string> join_server(const client::Folders& folders, const net::Invitation& invitation) {
  std::string name = "local";
  Result<client::Profile> joined = client::join(folders, invitation, name);
  if (!joined && joined.error().code == EEXIST) {
    name += "-" + to_hex(invitation.authority.substr(0, 4));
    joined = client::join(folders, invitation, name);
  }
  HITHER_TRY(joined);
  HITHER_TRY(replace_file(name_file(folders), name));
  return name;
}

/// By the client's id, because a client with other XDG folders has its own "local".
bool is_private_mount(const MountEntry& mount, const client::Folders& folders) {
  const std::string name = read_file(name_file(folders)).value_or("");
  const Result<client::Profile> profile = client::load_profile(folders, name);
  return profile && mount.is_hither() && !mount.is_preloaded() && mount.owner == getuid() &&
         mount.source.starts_with(source_prefix(name, profile->identity.key.id()));
}

/// Returns whether the private server is already mounted there.
Result<bool> make_mount_point(const std::string& path, const client::Folders& folders) {
  const Result<std::string> point = prepare_mount_point(path, folders);
  if (point) {
    return false;
  }
  if (point.error().code == ENOENT) {
    if (std::error_code error; !std::filesystem::create_directories(path, error) && error) {
      return fail(error.value(),
                  fmt::format("cannot make {} ({}); choose a folder of your own", path, error.message()));
    }
    return false;
  }
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  const Result<MountEntry> mount = table.find_hither(path);
  if (point.error().code == EBUSY && mount && is_private_mount(*mount, folders)) {
    return true;
  }
  return fail(point.error());
}

}  // namespace

Result<void> run(const UpCommand& command) {
  HITHER_ASSIGN(PassphraseSource passphrase, PassphraseSource::find(command.mount.passphrase_file));
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const Descriptor turn, take_turn(folders));
  MountCommand mount = command.mount;
  HITHER_ASSIGN(const bool mounted, make_mount_point(mount.mount_point, folders));
  HITHER_ASSIGN(const net::Invitation invitation, invite_self(folders, passphrase));
  HITHER_ASSIGN(mount.name, join_server(folders, invitation));
  if (!mounted) {
    HITHER_TRY(mount_volume(mount, passphrase));
  }
  tell(fmt::format("{} is ready; its files are kept in {}, and 'hither down' stops it", mount.mount_point,
                   server_folder(folders)));
  return {};
}

Result<void> run(const DownCommand& /*command*/) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const Descriptor turn, take_turn(folders));
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  for (const MountEntry& mount : table.entries()) {
    if (is_private_mount(mount, folders)) {
      HITHER_TRY(run(UnmountCommand{.mount_point = mount.point}));
    }
  }
  const Result<net::ControlLine> line = server::connect_admin(server_folder(folders));
  if (!line) {
    return line.error().code == ECONNREFUSED ? Result<void>() : fail(line.error());
  }
  const OtherProcess process(line->peer_process());
  const Result<void> told = process.terminate();
  const Result<void> stopped = told ? process.await_exit(kStopPatience) : told;
  if (!stopped) {
    return fail(stopped.error().code,
                fmt::format("cannot stop the server of {} ({}); end its process yourself",
                            server_folder(folders), stopped.error().describe()));
  }
  return {};
}

}  // namespace hither::cli
