#include "cli/proxy.h"

#include "cli/arguments/metrics.h"

namespace hither::cli {
namespace {

void define_proxy(CLI::App& app, ProxyCommand& command) {
  add_value(app, "--data", "DIR", "The proxy's folder, for its keys and cache",
            take_text(command.data_folder))
      ->required();
  app.add_option("--join", command.invitations,
                 "From 'hither invite --proxy GROUP'; one for each volume, needed once")
      ->type_name("INVITATION");
  add_value(app, "--listen", "HOST:PORT",
            "Where to listen (127.0.0.1:7401); 0.0.0.0 serves other machines too",
            take_listen(command.listen));
  add_value(app, "--advertise", "HOST:PORT", "The address for clients, if not the one listened on",
            take_advertised(command.advertise));
  add_value(app, "--cache-size", "SIZE", "The most that it keeps on disk (10GiB)",
            take_size(command.cache_size));
  add_metrics(app, command.metrics);
}

}  // namespace

void add_proxy_command(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "proxy", define_proxy,
              "Run a cache of chunks near the clients, in the foreground");
}

}  // namespace hither::cli
