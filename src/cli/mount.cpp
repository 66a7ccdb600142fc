#include "cli/mount.h"

#include <poll.h>
#include <sys/stat.h>

#include <array>

#include "base/log.h"
#include "cli/detach.h"
#include "cli/mount_link.h"
#include "cli/mount_point.h"
#include "cli/mount_service.h"
#include "cli/process.h"
#include "client/bucket_route.h"
#include "client/keyring.h"
#include "client/proxy_route.h"
#include "client/remote.h"

namespace hither::cli {
namespace {

/// One stop often comes as two signals, to the process and to its group.
constexpr std::chrono::seconds kSignalEcho{1};

// How a mount that has left the terminal tells its parent what to ask for. A plain volume so costs no extra
// connection.
constexpr int kAskForPassphrase = ENOTTY;
constexpr int kAskForNewPassphrase = ENOANO;

/// Returns false if a signal came first.
bool await_unmount(const fuse::Mount& mount, int stop_signals) {
  std::array<pollfd, 2> events{
      {{.fd = mount.unmounted_event(), .events = POLLIN}, {.fd = stop_signals, .events = POLLIN}}};
  while (poll(events.data(), events.size(), -1) <= 0) {
  }
  return events[0].revents != 0;
}

/// By its source, because the mount may have been moved, bound elsewhere or covered by another.
Result<void> detach_everywhere(const std::string& source) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  Result<void> outcome;
  for (const MountEntry& entry : table.entries()) {
    if (entry.source == source && table.holding(entry.point) == &entry) {
      const Result<void> detached = detach(entry.point, Detach::kLazily);
      outcome = outcome ? detached : outcome;
    }
  }
  return outcome;
}

Result<void> serve_kernel(client::Client& client, const MountCommand& command, const client::Folders& folders,
                          const std::function<void()>& ready) {
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  // Again, because connecting takes time.
  HITHER_TRY(prepare_mount_point(command.mount_point, folders));
  HITHER_ASSIGN(const auto mount, fuse::Mount::start(client, command.mount_point, command.fuse));
  log::info("mounted '{}' at {}", command.name, command.mount_point);
  ready();
  if (!await_unmount(*mount, stop_signals)) {
    log::info("unmounting {} and sending what is unsent; another signal leaves that for the next mount",
              command.mount_point);
    if (const Result<void> detached = detach_everywhere(command.fuse.source); !detached) {
      log::warn("{}", detached.error().describe());
    }
  }
  return {};
}

Result<client::VolumeKey> unlock(const MountCommand& command, const client::Folders& folders,
                                 const net::Dial& dial, PassphraseSource& passphrase,
                                 std::uint32_t encryption) {
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  client::Remote remote(dial);
  const client::Keyring keyring(folders, command.name, profile, [&](const net::Frame& request) {
    client::Call call;
    return remote.exchange(request, call, {});
  });
  Result<client::VolumeKey> key = keyring.unlock(encryption, [&](bool is_new) -> Result<chunk::Secret> {
    if (passphrase.must_ask() && !command.foreground) {
      return fail(is_new ? kAskForNewPassphrase : kAskForPassphrase,
                  "this mount starts again if it is given a passphrase");
    }
    return passphrase.get(command.name, is_new);
  });
  passphrase.forget();
  if (key && !*key && passphrase.insists()) {
    return keyring.not_encrypted();
  }
  return key;
}

std::vector<client::MakeRoute> choose_routes(const MountCommand& command, const client::Folders& folders) {
  std::vector<client::MakeRoute> routes;
  if (command.client.proxies) {
    routes.push_back(client::make_proxy_route(client::make_proxy_dial(folders, command.name)));
  }
  if (command.client.direct) {
    routes.push_back(client::make_bucket_route());
  }
  return routes;
}

Result<void> serve_mount(const MountCommand& command, const client::Folders& folders,
                         PassphraseSource& passphrase, const std::function<void()>& ready) {
  prepare_to_serve();
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  HITHER_TRY(make_folders(folders.runtime));
  const net::TlsUse tls = command.drops_tls ? net::TlsUse::kDropped : net::TlsUse::kKept;
  HITHER_ASSIGN(const net::Dial dial, client::make_dial(folders, command.name, {.tls = tls}));
  proto::Whereabouts whereabouts;
  whereabouts.set_profile(command.name);
  whereabouts.set_config_folder(folders.config);
  whereabouts.set_volume_id(profile.volume_id());
  whereabouts.set_read_only(command.fuse.read_only);
  MountService service(profile.volume_name(), std::move(whereabouts));
  client::Options options = command.client;
  options.routes = choose_routes(command, folders);
  options.unlock = [&](std::uint32_t encryption) {
    return unlock(command, folders, dial, passphrase, encryption);
  };
  HITHER_TRY(service.connect(dial, options));

  // Before the mount, so that whoever sees the mount finds the socket.
  const auto control = net::ControlServer::start(folders.runtime + "/" + socket_name(command.fuse.source),
                                                 [&service](net::ControlLine& line) { service.serve(line); });
  const Result<void> served =
      control ? serve_kernel(service.client(), command, folders, ready) : fail(control.error());

  const Instant began = BootClock::now();
  const Result<void> ended =
      service.end([began] { return take_stop_signal() && BootClock::now() - began > kSignalEcho; });
  HITHER_TRY(served);
  HITHER_TRY(ended);
  log::info("unmounted {}; the server holds everything", command.mount_point);
  return {};
}

Result<void> start_in_background(const MountCommand& command, const client::Folders& folders,
                                 PassphraseSource& passphrase) {
  const auto start = [&] {
    return run_in_background(
        fmt::format("{}/logs/mount-{}.log", folders.state, command.name),
        [&](const auto& ready) { return serve_mount(command, folders, passphrase, ready); });
  };
  Result<void> started = start();
  const int code = started ? 0 : started.error().code;
  if (!passphrase.must_ask() || (code != kAskForPassphrase && code != kAskForNewPassphrase)) {
    return started;
  }
  HITHER_TRY(passphrase.get(command.name, code == kAskForNewPassphrase));
  return start();
}

/// From outside the mount's process, which could not be killed while it waited for itself.
Result<void> check_answers(const std::string& point) {
  if (struct stat status{}; stat(point.c_str(), &status) != 0) {
    return fail_with_errno(point + " is mounted, but does not answer");
  }
  // Sending what an earlier mount left behind can meet conflicts.
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(point));
  HITHER_ASSIGN(const proto::MountReport report, ask_status(mount));
  for (const std::string& conflict : report.conflicts()) {
    tell(conflict);
  }
  return {};
}

}  // namespace

Result<void> run(const MountCommand& command) {
  HITHER_ASSIGN(PassphraseSource passphrase, PassphraseSource::find(command.passphrase_file));
  return mount_volume(command, passphrase);
}

Result<void> mount_volume(const MountCommand& command, PassphraseSource& passphrase) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  MountCommand complete = command;
  HITHER_ASSIGN(complete.mount_point, prepare_mount_point(command.mount_point, folders));
  complete.client.state_folder = folders.state;
  complete.client.cache_folder = folders.cache;
  complete.client.label = client::host_name() + ":" + complete.mount_point;
  complete.fuse.read_only |= command.client.shows_past();
  complete.fuse.source = make_source(command.name, profile.identity.key.id());
  const bool hides_files = !list_folder(complete.mount_point).value_or(std::vector<std::string>()).empty();
  const auto warn = [&] {
    if (!client::Keyring(folders, command.name, profile, nullptr).remembers_key()) {
      passphrase.warn_of_plain(command.name);
    }
    if (command.drops_tls) {
      tell("warning: --insecure-no-tls lets anyone on the network read and change this mount's files");
    }
    if (hides_files) {
      tell(fmt::format("the files that were in {} are hidden until it is unmounted", complete.mount_point));
    }
  };
  if (command.foreground) {
    return serve_mount(complete, folders, passphrase, warn);
  }
  HITHER_TRY(start_in_background(complete, folders, passphrase));
  warn();
  return check_answers(complete.mount_point);
}

}  // namespace hither::cli
