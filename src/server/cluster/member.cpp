// Why no two servers are fresh for one volume: a beat that was sent at time S makes its server fresh until S
// + kFreshTime. Another server can first see that beat after S. It expels only after seeing it for over
// kTenureTime, and by a swap that loses to any later beat.

#include "server/cluster/member.h"

#include <fmt/core.h>

#include "base/bytes.h"
#include "base/log.h"

namespace hither::server::cluster {
namespace {

/// A little less, in case two machines' clocks run at different rates.
constexpr Duration kFreshTime = kTenureTime * 9 / 10;

/// After a longer gap between two looks, the database may have been away for the others too.
constexpr Duration kLongestBlink = 3 * kBeatGap;

/// So many fit well within the time of one swap.
constexpr std::size_t kMostPlacedAtOnce = 64;

/// Returns their keys.
std::vector<std::string> place_orphans(Chart& chart) {
  std::vector<std::string> placed;
  for (const auto& [key, volume] : chart.volumes()) {
    if (!volume.erased() && chart.holder_of(volume) == nullptr && !chart.servers().empty() &&
        placed.size() < kMostPlacedAtOnce) {
      chart.place(key);
      placed.push_back(key);
    }
  }
  return placed;
}

}  // namespace

Member::Member(kv::Registry& registry, Self self, std::function<Instant()> now)
    : registry_(registry), self_(std::move(self)), now_(std::move(now)) {
  end_life();
}

Result<void> Member::beat() {
  HITHER_ASSIGN(Chart chart, look_and_beat());
  std::vector<std::string> expelled;
  for (const auto& [id, stillness] : watched_) {
    if (id != self_.id && is_silent(id)) {
      expelled.push_back(chart.servers().at(id).address());
      chart.remove_server(id);
    }
  }
  if (place_orphans(chart).empty() && expelled.empty()) {
    return {};
  }
  if (const Result<void> written = chart.write(registry_); !written) {
    return is_contention(written.error()) ? Result<void>() : written;
  }
  for (const std::string& address : expelled) {
    log::warn("the server at {} has stopped beating, and its volumes go to the others", address);
  }
  publish(chart);
  return {};
}

Result<void> Member::leave() {
  const std::uint64_t life = life_;
  end_life();
  publish({});
  for (bool more = true; more;) {
    HITHER_TRY(Chart::amend(registry_, [&](Chart& chart) {
      if (const auto own = chart.servers().find(self_.id);
          own != chart.servers().end() && own->second.life() == life) {
        chart.remove_server(self_.id);
      }
      more = place_orphans(chart).size() == kMostPlacedAtOnce;
      return Result<void>();
    }));
  }
  return {};
}

std::shared_ptr<const Standing> Member::standing() const {
  const std::scoped_lock lock(mutex_);
  return standing_;
}

/// Stillness counts only while this server's own beats get through, so that an outage of the database expels
/// nobody.
Result<Chart> Member::look_and_beat() {
  Result<Chart> chart = Chart::read(registry_);
  if (!chart) {
    watched_.clear();
    return chart;
  }
  watch(*chart);
  if (const auto own = chart->servers().find(self_.id);
      own == chart->servers().end() || own->second.life() != life_) {
    HITHER_TRY(begin_life(*chart));
  }
  proto::ServerRecord& own = chart->change_server(self_.id);
  own.set_address(self_.address);
  own.set_lock(self_.lock);
  own.set_life(life_);
  own.set_beats(own.beats() + 1);
  const Instant sent_at = now_();
  if (const Result<void> written = chart->write(registry_); !written) {
    watched_.clear();
    return fail(EAGAIN, written.error().describe());
  }
  *fresh_until_ = sent_at + kFreshTime;
  publish(*chart);
  return chart;
}

void Member::watch(const Chart& chart) {
  const Instant now = now_();
  if (now - std::exchange(looked_at_, now) > kLongestBlink) {
    watched_.clear();
  }
  std::erase_if(watched_, [&](const auto& one) { return !chart.servers().contains(one.first); });
  for (const auto& [id, server] : chart.servers()) {
    const auto [seen, is_new] = watched_.try_emplace(id);
    if (is_new || seen->second.life != server.life() || seen->second.beats != server.beats()) {
      seen->second = {.life = server.life(), .beats = server.beats(), .since = now, .has_moved = !is_new};
    }
  }
}

bool Member::is_silent(const std::string& id) const {
  return looked_at_ - watched_.at(id).since > kTenureTime;
}

Result<void> Member::begin_life(const Chart& chart) {
  if (standing()->life != 0) {
    log::warn("the cluster took this server for dead; it gives up its volumes, and joins again");
  }
  end_life();
  publish(chart);
  // Only the same lock proves that the last server of this id has ended.
  const auto last = chart.servers().find(self_.id);
  if (last != chart.servers().end() && last->second.lock() != self_.lock && !is_silent(self_.id)) {
    return watched_.at(self_.id).has_moved
               ? fail(EEXIST,
                      fmt::format(
                          "the server at {} runs on a copy of this data folder; give --data a new folder",
                          last->second.address()))
               : fail(EAGAIN, "the last server of this data folder may still be running");
  }
  life_ = read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))) | 1U;
  return {};
}

void Member::end_life() {
  if (fresh_until_) {
    *fresh_until_ = Instant::min();
  }
  fresh_until_ = std::make_shared<std::atomic<Instant>>(Instant::min());
  life_ = 0;
}

void Member::publish(const Chart& chart) {
  auto standing = std::make_shared<Standing>(Standing{.chart = chart, .id = self_.id, .life = life_});
  standing->is_fresh = [until = fresh_until_, now = now_] { return now() < until->load(); };
  const std::scoped_lock lock(mutex_);
  standing_ = std::move(standing);
}

}  // namespace hither::server::cluster
