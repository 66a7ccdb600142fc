#include "cli/serve.h"

#include <poll.h>
#include <sys/eventfd.h>

#include <array>

#include "base/log.h"
#include "cli/configuration.h"
#include "cli/predecessor.h"
#include "cli/process.h"
#include "cli/server_commands.h"

namespace hither::cli {
namespace {

void reload(server::Server& server, const std::string& config_file) {
  if (const Result<void> reopened = server.audit_log().reopen(); !reopened) {
    log::error("{}", reopened.error().describe());
  }
  if (config_file.empty()) {
    return;
  }
  Result<server::ServerOptions> options = read_configuration({.config_file = config_file});
  if (!options) {
    server.audit_log().recorder().record("policy.reject",
                                         {{"file", config_file}, {"reason", options.error().describe()}});
    log::error("the old policy stays in force: {}", options.error().describe());
    return;
  }
  const std::size_t count = options->rules.rules.size();
  server.set_rules(std::move(options->rules), config_file);
  log::info("reloaded the policy of {} (rules: {}); other settings change at the next start", config_file,
            count);
}

}  // namespace

Result<void> serve(const server::ServerOptions& options, const std::function<void()>& ready,
                   const std::string& config_file) {
  prepare_to_serve();
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  HITHER_ASSIGN(const int reload_signal, catch_reload_signal());
  HITHER_ASSIGN(const auto server, start_after_predecessor<server::Server>(options));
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
  // The last line of a start, so that whoever waits for it has seen the others.
  log::info("serving {} on {}; invitations lead to {}", options.data_folder, server->address().text(),
            server->advertised_address().text());
  ready();
  std::array signals{pollfd{.fd = stop_signals, .events = POLLIN},
                     pollfd{.fd = reload_signal, .events = POLLIN}};
  while (poll(signals.data(), signals.size(), -1) <= 0 || signals[0].revents == 0) {
    if (eventfd_t count = 0; eventfd_read(reload_signal, &count) == 0) {
      reload(*server, config_file);
    }
  }
  log::info("stopping");
  return {};
}

Result<void> run(const ServeCommand& command) {
  if (command.config_file.empty()) {
    return serve(command.options, [] {});
  }
  HITHER_ASSIGN(const server::ServerOptions options, read_configuration(command));
  if (options.data_folder.empty()) {
    return fail(EINVAL,
                fmt::format("the server has no folder; give --data, or set data in {}", command.config_file));
  }
  if (options.exclusive && options.stores.export_folder.empty()) {
    return fail(EINVAL,
                fmt::format("exclusive is only for an export; set export in {}", command.config_file));
  }
  return serve(options, [] {}, command.config_file);
}

}  // namespace hither::cli
