#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "base/clock.h"
#include "server/cluster/chart.h"

namespace hither::server::cluster {

inline constexpr Duration kBeatGap = std::chrono::milliseconds(500);

/// A server is expelled once another has itself seen its beat stand still for longer than this.
inline constexpr Duration kTenureTime = std::chrono::seconds(3);

/// What a server knew after its last look at the registry.
struct Standing {
  Chart chart;
  std::string id;
  std::uint64_t life = 0;  ///< 0 while it is not in the cluster.

  /// Whether nobody can have expelled this life yet. Thread-safe, and goes on following later beats.
  std::function<bool()> is_fresh = [] { return false; };

  [[nodiscard]] bool holds(const proto::VolumeRecord& volume) const {
    return volume.server() == id && volume.life() == life && chart.holder_of(volume) != nullptr;
  }
};

/// One server's place in a cluster: it beats, expels those that do not, and finds holders for their volumes.
/// It has no thread, and compares no clock with another's.
class Member {
 public:
  struct Self {
    std::string id;
    std::string address;
    std::string lock;  ///< As DataFolder::lock_name().
  };

  /// `now` must be thread-safe.
  Member(kv::Registry& registry, Self self, std::function<Instant()> now = BootClock::now);

  /// To be called every kBeatGap, by one thread. Joins if it has not, or has been expelled. EEXIST if another
  /// server is beating under its id.
  Result<void> beat();

  /// In place of a beat, with its volumes closed. Hands them on.
  Result<void> leave();

  /// Thread-safe. A later call never gives an older one.
  [[nodiscard]] std::shared_ptr<const Standing> standing() const;

 private:
  struct Stillness {
    std::uint64_t life = 0;
    std::uint64_t beats = 0;
    Instant since;
    bool has_moved = false;
  };

  Result<Chart> look_and_beat();
  void watch(const Chart& chart);
  [[nodiscard]] bool is_silent(const std::string& id) const;
  Result<void> begin_life(const Chart& chart);
  void end_life();
  void publish(const Chart& chart);

  kv::Registry& registry_;
  const Self self_;
  const std::function<Instant()> now_;
  std::uint64_t life_ = 0;
  std::shared_ptr<std::atomic<Instant>> fresh_until_;  ///< Of this life.
  Instant looked_at_;
  std::map<std::string, Stillness> watched_;

  mutable std::mutex mutex_;
  std::shared_ptr<const Standing> standing_ = std::make_shared<Standing>();
};

}  // namespace hither::server::cluster
