#include "cli/client_process.h"

#include <poll.h>

#include <array>

#include "base/host_name.h"
#include "cli/mount_link.h"
#include "cli/mount_metrics.h"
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

}  // namespace

void complete_client(MountCommand& command, const client::Folders& folders, const std::string& place) {
  command.client.state_folder = folders.state;
  command.client.cache_folder = folders.cache;
  command.client.label = host_name() + ":" + place;
  command.fuse.read_only |= command.client.shows_past();
}

Result<void> serve_client(const MountCommand& command, const client::Folders& folders,
                          PassphraseSource& passphrase,
                          const std::function<Result<void>(MountService&)>& show) {
  prepare_to_serve();
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  HITHER_TRY(make_folders(folders.runtime));
  const net::TlsUse tls = command.drops_tls ? net::TlsUse::kDropped : net::TlsUse::kKept;
  HITHER_ASSIGN(const net::Dial dial,
                client::make_dial(folders, command.name, {.tls = tls, .transport = command.transport}));
  proto::Whereabouts whereabouts;
  whereabouts.set_profile(command.name);
  whereabouts.set_config_folder(folders.config);
  whereabouts.set_volume_id(profile.volume_id());
  whereabouts.set_read_only(command.fuse.read_only);
  MountService service(profile.volume_name(), command.mount_point, std::move(whereabouts));
  client::Options options = command.client;
  options.routes = choose_routes(command, folders);
  options.unlock = [&](std::uint32_t encryption) {
    return unlock(command, folders, dial, passphrase, encryption);
  };
  HITHER_TRY(service.connect(dial, options));

  // Before the mount, so that whoever sees the mount finds the socket.
  const auto control = net::ControlServer::start(folders.runtime + "/" + socket_name(command.fuse.source),
                                                 [&service](net::ControlLine& line) { service.serve(line); });
  const auto endpoint = control ? start_mount_metrics(command.metrics, service) : fail(control.error());
  const Result<void> served = endpoint ? show(service) : fail(endpoint.error());

  const Instant began = BootClock::now();
  Result<void> ended =
      service.end([began] { return take_stop_signal() && BootClock::now() - began > kSignalEcho; });
  HITHER_TRY(served);
  return ended;
}

Result<void> start_client(const std::string& log_path, const std::string& name, PassphraseSource& passphrase,
                          const Service& service) {
  Result<void> started = run_in_background(log_path, service);
  const int code = started ? 0 : started.error().code;
  if (!passphrase.must_ask() || (code != kAskForPassphrase && code != kAskForNewPassphrase)) {
    return started;
  }
  HITHER_TRY(passphrase.get(name, code == kAskForNewPassphrase));
  return run_in_background(log_path, service);
}

void warn_of_exposure(const MountCommand& command, const client::Folders& folders,
                      const client::Profile& profile, const PassphraseSource& passphrase) {
  if (!client::Keyring(folders, command.name, profile, nullptr).remembers_key()) {
    passphrase.warn_of_plain(command.name);
  }
  if (command.drops_tls) {
    tell("warning: --insecure-no-tls lets anyone on the network read and change this mount's files");
  }
}

bool await_event(int event, int stop_signals) {
  std::array<pollfd, 2> events{{{.fd = event, .events = POLLIN}, {.fd = stop_signals, .events = POLLIN}}};
  while (poll(events.data(), events.size(), -1) <= 0) {
  }
  return events[0].revents != 0;
}

}  // namespace hither::cli
