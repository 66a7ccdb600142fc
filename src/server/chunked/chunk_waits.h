#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "base/clock.h"
#include "base/result.h"
#include "object/store.h"

namespace hither::server {

/// Where requests wait while a store is down, and the record of which clients must not be blamed for the time
/// that their chunks take. Thread-safe.
class ChunkWaits {
 public:
  explicit ChunkWaits(std::string volume) : volume_(std::move(volume)) {}

  /// Repeats `attempt` while it fails with object::kUnavailable. That is only returned after stop(), or once
  /// `wanted` says no.
  template <typename Attempt>
  std::invoke_result_t<Attempt> outlast(const std::function<bool()>& wanted, const Attempt& attempt) {
    for (unsigned failures = 0;; ++failures) {
      auto outcome = attempt();
      if (outcome || outcome.error().code != object::kUnavailable || !pause(outcome.error(), failures) ||
          !wanted()) {
        return outcome;
      }
    }
  }

  void stop();

  /// Chunks of this enrolled client have moved.
  void note_progress(const std::string& client);

  /// The client is waiting for a store for as long as the result lives. If that is long, it counts as
  /// progress.
  [[nodiscard]] std::shared_ptr<void> note_wait(const std::string& client);

  /// When each client last made progress, for those that have since the last call.
  std::map<std::string, Instant> take_progress(Instant now);

 private:
  /// False after stop().
  bool pause(const Error& cause, unsigned failures);

  const std::string volume_;
  std::mutex mutex_;
  std::condition_variable stopping_;
  bool stopped_ = false;
  Instant next_warning_;
  std::map<std::string, Instant> progress_;
  std::list<std::pair<std::string, Instant>> waits_;  // The oldest first.
};

}  // namespace hither::server
