#include "server/cluster/handoff.h"

#include <fmt/core.h>

#include <limits>

#include "base/bytes.h"
#include "base/log.h"
#include "server/tenant.h"

namespace hither::server::cluster {
namespace {

Result<std::string> choose_server(const Chart& chart, const proto::VolumeRecord& volume,
                                  const std::string& to) {
  if (to.empty()) {
    std::string least = chart.least_loaded(volume.server());
    if (least.empty()) {
      return fail(ENOENT, "there is no other server; start one with the same --meta and --objects");
    }
    return least;
  }
  for (const auto& [id, server] : chart.servers()) {
    if (id == to || server.address() == to) {
      return id;
    }
  }
  return fail(ENOENT, fmt::format("there is no server '{}'; see 'hither server list'", printable(to)));
}

}  // namespace

Result<std::string> start_handoff(kv::Registry& registry, const std::string& key, const std::string& to) {
  std::string chosen;
  HITHER_TRY(Chart::amend(registry, [&](Chart& chart) -> Result<void> {
    if (chart.find(key) == nullptr) {
      return no_volume(key);
    }
    proto::VolumeRecord& volume = chart.change_volume(key);
    HITHER_ASSIGN(chosen, choose_server(chart, volume, chosen.empty() ? to : chosen));
    // A handoff that has started always ends in a new term, since the holder may have closed the volume.
    if (chosen != volume.server() || !volume.moving_to().empty()) {
      volume.set_moving_to(chosen);
    }
    volume.set_pinned(true);
    return {};
  }));
  return chosen;
}

Result<void> start_handoff_for_balance(kv::Registry& registry, const Standing& standing,
                                       const std::function<std::size_t(const std::string&)>& busyness) {
  const std::string to = standing.chart.least_loaded(standing.id);
  std::map<std::string, std::size_t> loads = standing.chart.loads();
  if (to.empty() || loads[standing.id] < loads[to] + 2) {
    return {};
  }
  std::string idlest;
  std::size_t least = std::numeric_limits<std::size_t>::max();
  for (const auto& [key, volume] : standing.chart.volumes()) {
    if (standing.holds(volume) && volume.complete() && !volume.has_retirement() && !volume.pinned() &&
        volume.moving_to().empty() && busyness(key) < least) {
      least = busyness(key);
      idlest = key;
    }
  }
  if (idlest.empty()) {
    return {};
  }
  return Chart::amend(registry, [&](Chart& chart) {
    // An earlier handoff, or another server's, may have evened things out since.
    std::map<std::string, std::size_t> now = chart.loads();
    const proto::VolumeRecord* volume = chart.find(idlest);
    if (volume != nullptr && standing.holds(*volume) && !volume->pinned() && volume->moving_to().empty() &&
        chart.servers().contains(to) && now[standing.id] >= now[to] + 2) {
      chart.change_volume(idlest).set_moving_to(to);
    }
    return Result<void>();
  });
}

Result<void> complete_handoff(kv::Registry& registry, const std::string& key, std::uint64_t term) {
  std::string address;
  HITHER_TRY(Chart::amend(registry, [&](Chart& chart) {
    const proto::VolumeRecord* volume = chart.find(key);
    if (volume != nullptr && volume->term() == term && !chart.servers().empty()) {
      chart.place(key);
      address = chart.servers().at(volume->server()).address();
    }
    return Result<void>();
  }));
  if (!address.empty()) {
    log::info("handed the volume '{}' to {}", name_of_tenant(key), address);
  }
  return {};
}

}  // namespace hither::server::cluster
