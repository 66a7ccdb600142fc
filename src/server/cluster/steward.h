#pragma once

#include <condition_variable>
#include <thread>

#include "server/cluster/holdings.h"
#include "server/cluster/member.h"
#include "server/site.h"

namespace hither::server::cluster {

/// Keeps a server in its cluster, and its open volumes in line with the chart. The thread that beats does
/// nothing else, so that no beat waits for a volume. Thread-safe.
class Steward {
 public:
  Steward(kv::Registry& registry, Holdings& holdings, VolumeSet& volumes)
      : registry_(registry), holdings_(holdings), volumes_(volumes) {}
  Steward(const Steward&) = delete;
  Steward& operator=(const Steward&) = delete;

  /// Closes the volumes, and hands them on.
  ~Steward();

  /// Returns once it has joined.
  Result<void> start(Member::Self self, Reception reception);

  [[nodiscard]] std::shared_ptr<const Standing> standing() const;

  /// Brings the next beat forward, for someone who expects news.
  void hurry();

  /// Why this server could not open the volume, if it last tried and failed.
  [[nodiscard]] std::optional<Error> trouble_with(const std::string& key) const;

 private:
  struct Trouble {
    Error error;
    Instant retry_at;
  };

  Result<void> beat();
  void keep_beating(const std::stop_token& stop);
  void keep_tending(const std::stop_token& stop);
  void keep_purging(const std::stop_token& stop);
  void close_lost(const Standing& standing);
  void hand_on(const std::string& key, const proto::VolumeRecord& volume);
  void open(const std::string& key, const proto::VolumeRecord& volume, const Standing& standing);
  bool close(const std::string& key);

  kv::Registry& registry_;
  Holdings& holdings_;
  VolumeSet& volumes_;
  Reception reception_;
  std::unique_ptr<Member> member_;

  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::shared_ptr<const Standing> standing_ = std::make_shared<Standing>();
  bool hurried_ = false;
  std::map<std::string, Trouble> troubles_;

  std::jthread beating_;
  std::jthread tending_;
  std::jthread purging_;  ///< Finishes purges that were cut short, which can take hours.
};

}  // namespace hither::server::cluster
