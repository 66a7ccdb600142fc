#include "cli/serve.h"

#include <poll.h>

#include <thread>

#include "base/log.h"
#include "cli/process.h"
#include "cli/server_commands.h"

namespace hither::cli {
namespace {

/// A server that was just killed holds its folder until the kernel has cleared it away.
Result<std::unique_ptr<server::Server>> start_after_predecessor(const server::ServerOptions& options) {
  constexpr int kAttempts = 20;
  constexpr std::chrono::milliseconds kPause{50};
  for (int attempt = 1;; ++attempt) {
    auto started = server::Server::start(options);
    if (started || started.error().code != EWOULDBLOCK || attempt == kAttempts) {
      return started;
    }
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace

Result<void> serve(const server::ServerOptions& options, const std::function<void()>& ready) {
  prepare_to_serve();
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  HITHER_ASSIGN(const auto server, start_after_predecessor(options));
  log::info("serving {} on {}; invitations lead to {}", options.data_folder, server->address().text(),
            server->advertised_address().text());
  if (!options.stores.export_folder.empty()) {
    log::info(
        "exporting {}, {}", options.stores.export_folder,
        options.exclusive ? "to which only Hither may write" : "where each change waits for the server");
  }
  if (options.stores.metadata_in_memory || options.stores.objects_in_memory) {
    log::warn("a store is in memory, so the files are lost when this server stops");
  }
  if (options.drops_tls) {
    log::warn("--insecure-no-tls lets anyone on the network read and change the files of clients");
  }
  ready();
  pollfd stop{.fd = stop_signals, .events = POLLIN};
  while (poll(&stop, 1, -1) <= 0) {
  }
  log::info("stopping");
  return {};
}

Result<void> run(const ServeCommand& command) {
  return serve(command.options, [] {});
}

}  // namespace hither::cli
