#include "server/cluster/steward.h"

#include "base/log.h"
#include "server/cluster/handoff.h"
#include "server/tenant.h"
#include "server/volume_work.h"

namespace hither::server::cluster {
namespace {

constexpr Duration kLeastBeatGap = std::chrono::milliseconds(50);
constexpr Duration kReopenGap = std::chrono::seconds(2);
constexpr Duration kJoinPatience = 3 * kTenureTime;

}  // namespace

Steward::~Steward() {
  if (!beating_.joinable()) {
    return;
  }
  purging_.request_stop();
  tending_ = {};
  while (!holdings_.terms().empty()) {
    close_lost({});
  }
  beating_ = {};
  if (const Result<void> left = member_->leave(); !left) {
    log::warn("cannot hand the volumes on, so the other servers will take them: {}", left.error().describe());
  }
}

Result<void> Steward::start(Member::Self self, Reception reception) {
  const std::string id = self.id;
  reception_ = std::move(reception);
  member_ = std::make_unique<Member>(registry_, std::move(self));
  const Instant deadline = BootClock::now() + kJoinPatience;
  for (Result<void> joined = beat(); !joined; joined = beat()) {
    if (joined.error().code != EAGAIN || BootClock::now() > deadline) {
      return joined;
    }
    std::this_thread::sleep_for(kBeatGap / 2);
  }
  log::info("joined the cluster as the server {}, one of {}", id, standing()->chart.servers().size());
  beating_ = std::jthread([this](const std::stop_token& stop) { keep_beating(stop); });
  tending_ = std::jthread([this](const std::stop_token& stop) { keep_tending(stop); });
  purging_ = std::jthread([this](const std::stop_token& stop) { keep_purging(stop); });
  return {};
}

std::shared_ptr<const Standing> Steward::standing() const {
  const std::scoped_lock lock(mutex_);
  return standing_;
}

void Steward::hurry() {
  const std::scoped_lock lock(mutex_);
  hurried_ = true;
  changed_.notify_all();
}

std::optional<Error> Steward::trouble_with(const std::string& key) const {
  const std::scoped_lock lock(mutex_);
  const auto found = troubles_.find(key);
  return found == troubles_.end() ? std::nullopt : std::optional(found->second.error);
}

Result<void> Steward::beat() {
  Result<void> beaten = member_->beat();
  const std::shared_ptr<const Standing> standing = member_->standing();
  std::vector<std::string> addresses;
  for (const auto& [id, server] : standing->chart.servers()) {
    addresses.push_back(server.address());
  }
  reception_.show_servers(addresses);
  const std::scoped_lock lock(mutex_);
  standing_ = standing;
  changed_.notify_all();
  return beaten;
}

void Steward::keep_beating(const std::stop_token& stop) {
  bool was_failing = false;
  while (true) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kLeastBeatGap, [] { return false; });
    changed_.wait_for(lock, stop, kBeatGap - kLeastBeatGap, [&] { return hurried_ || was_failing; });
    if (stop.stop_requested()) {
      return;
    }
    hurried_ = false;
    lock.unlock();
    const Result<void> beaten = beat();
    if (!beaten && !was_failing) {
      log::warn("cannot beat, so this server's volumes will pause: {}", beaten.error().describe());
    } else if (beaten && was_failing) {
      log::info("beating again");
    }
    was_failing = !beaten;
  }
}

void Steward::keep_tending(const std::stop_token& stop) {
  std::shared_ptr<const Standing> standing;
  while (!stop.stop_requested()) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kBeatGap, [&] { return standing_ != standing; });
    standing = standing_;
    std::erase_if(troubles_, [&](const auto& one) {
      const proto::VolumeRecord* volume = standing->chart.find(one.first);
      return volume == nullptr || !standing->holds(*volume);
    });
    lock.unlock();
    close_lost(*standing);
    const std::map<std::string, std::uint64_t> open_terms = holdings_.terms();
    for (const auto& [key, volume] : standing->chart.volumes()) {
      if (!standing->holds(volume) || !standing->is_fresh() || stop.stop_requested()) {
        continue;
      }
      if (!volume.moving_to().empty()) {
        hand_on(key, volume);
      } else if (!open_terms.contains(key) && !volume.retirement().purged()) {
        open(key, volume, *standing);
      }
    }
    if (standing->is_fresh() && !stop.stop_requested()) {
      std::ignore =
          start_handoff_for_balance(registry_, *standing, reception_.connections_to);  // Else next time.
    }
  }
}

void Steward::keep_purging(const std::stop_token& stop) {
  std::string last_message;
  while (!stop.stop_requested()) {
    const std::shared_ptr<const Standing> known = standing();
    for (const auto& [key, volume] : known->chart.volumes()) {
      if (!known->holds(volume) || !volume.retirement().purged() || holdings_.terms().contains(key) ||
          stop.stop_requested()) {
        continue;
      }
      if (const Result<void> erased = holdings_.erase_stores(key);
          !erased && std::exchange(last_message, erased.error().message) != erased.error().message) {
        log::warn("cannot finish purging the volume '{}', and will keep trying: {}", name_of_tenant(key),
                  erased.error().describe());
      }
    }
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kReopenGap, [] { return false; });
  }
}

void Steward::close_lost(const Standing& standing) {
  std::vector<std::string> lost;
  for (const auto& [key, term] : holdings_.terms()) {
    const proto::VolumeRecord* volume = standing.chart.find(key);
    if (volume == nullptr || !standing.holds(*volume) || volume->term() != term) {
      volumes_.abandon(key);
      lost.push_back(key);
    }
  }
  for (const std::string& key : lost) {
    close(key);
  }
}

/// A gc, fsck or backup that is under way finishes first.
void Steward::hand_on(const std::string& key, const proto::VolumeRecord& volume) {
  if (close(key) && complete_handoff(registry_, key, volume.term())) {
    hurry();
  }
}

void Steward::open(const std::string& key, const proto::VolumeRecord& volume, const Standing& standing) {
  std::unique_lock lock(mutex_);
  const auto earlier = troubles_.find(key);
  if (earlier != troubles_.end() && BootClock::now() < earlier->second.retry_at) {
    return;
  }
  const std::string last_message = earlier != troubles_.end() ? earlier->second.error.message : "";
  lock.unlock();

  holdings_.take(key, volume, standing.is_fresh);
  const Result<VolumeSettings> settings = settings_in(volume.first_settings());
  const Result<void> adopted = settings ? volumes_.adopt(key, *settings) : fail(settings.error());
  if (adopted) {
    log::info("took the volume '{}'", name_of_tenant(key));
    lock.lock();
    troubles_.erase(key);
    return;
  }
  close(key);
  if (adopted.error().message != last_message) {
    log::error("cannot open the volume '{}', and will keep trying: {}", name_of_tenant(key),
               adopted.error().describe());
  }
  const bool is_passing = adopted.error().code == EAGAIN || adopted.error().code == ESTALE;
  lock.lock();
  troubles_[key] = {
      .error = {.code = is_passing ? EAGAIN : adopted.error().code, .message = adopted.error().message},
      .retry_at = BootClock::now() + (is_passing ? Duration() : kReopenGap)};
}

bool Steward::close(const std::string& key) {
  if (!volumes_.drop(key)) {
    return false;
  }
  holdings_.release(key);
  return true;
}

}  // namespace hither::server::cluster
