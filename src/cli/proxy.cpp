#include "proxy/proxy.h"

#include <poll.h>

#include "base/log.h"
#include "cli/predecessor.h"
#include "cli/process.h"
#include "cli/proxy.h"
#include "metrics/endpoint.h"

namespace hither::cli {
namespace {

constexpr int kReportGapMs = 60'000;

void report(const proxy::Traffic& traffic) {
  log::info("served {} bytes to clients, fetched {} bytes from the origin, passed on {} bytes of uploads",
            traffic.served, traffic.fetched, traffic.uploaded);
}

}  // namespace

Result<void> run(const ProxyCommand& command) {
  prepare_to_serve();
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  HITHER_ASSIGN(const auto running,
                start_after_predecessor<proxy::Proxy>(proxy::Options{.data_folder = command.data_folder,
                                                                     .invitations = command.invitations,
                                                                     .listen = command.listen,
                                                                     .advertise = command.advertise,
                                                                     .cache_size = command.cache_size}));
  std::unique_ptr<metrics::Endpoint> endpoint;
  if (command.metrics) {
    const metrics::Source source{.collect = [&running](metrics::Page& page) { running->write_metrics(page); },
                                 .health = [&running] { return running->health(); }};
    HITHER_ASSIGN(endpoint, metrics::Endpoint::start(*command.metrics, source));
  }
  proxy::Traffic reported;
  pollfd stop{.fd = stop_signals, .events = POLLIN};
  while (poll(&stop, 1, kReportGapMs) <= 0) {
    if (const proxy::Traffic traffic = running->traffic(); std::exchange(reported, traffic) != traffic) {
      report(traffic);
    }
  }
  log::info("stopping");
  report(running->traffic());
  return {};
}

}  // namespace hither::cli
