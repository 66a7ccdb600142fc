#include "proxy/proxy.h"

#include <poll.h>

#include <thread>

#include "base/log.h"
#include "cli/process.h"
#include "cli/proxy.h"
#include "metrics/endpoint.h"

namespace hither::cli {
namespace {

constexpr int kReportGapMs = 60'000;

/// A proxy that was just killed holds its folder until the kernel has cleared it away.
Result<std::unique_ptr<proxy::Proxy>> start_after_predecessor(const proxy::Options& options) {
  constexpr int kAttempts = 20;
  constexpr std::chrono::milliseconds kPause{50};
  for (int attempt = 1;; ++attempt) {
    auto started = proxy::Proxy::start(options);
    if (started || started.error().code != EWOULDBLOCK || attempt == kAttempts) {
      return started;
    }
    std::this_thread::sleep_for(kPause);
  }
}

void report(const proxy::Traffic& traffic) {
  log::info("served {} bytes to clients, fetched {} bytes from the origin, passed on {} bytes of uploads",
            traffic.served, traffic.fetched, traffic.uploaded);
}

}  // namespace

Result<void> run(const ProxyCommand& command) {
  prepare_to_serve();
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  HITHER_ASSIGN(const auto running, start_after_predecessor({.data_folder = command.data_folder,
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
