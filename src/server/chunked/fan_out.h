#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "base/result.h"

namespace hither::server {

/// Does `work` for each index below `count`, several at a time, for work that mostly waits for a network.
/// Starts no more after a failure, and returns the first.
inline Result<void> fan_out(std::size_t count, const std::function<Result<void>(std::size_t)>& work) {
  constexpr std::size_t kMostThreads = 16;
  std::atomic<std::size_t> next = 0;
  std::mutex mutex;
  Result<void> outcome;
  const auto take_turns = [&] {
    for (std::size_t index = next++; index < count; index = next++) {
      if (Result<void> done = work(index); !done) {
        next = count;
        const std::scoped_lock lock(mutex);
        if (outcome) {
          outcome = std::move(done);
        }
      }
    }
  };
  std::vector<std::jthread> helpers;
  while (helpers.size() + 1 < std::min(count, kMostThreads)) {
    helpers.emplace_back(take_turns);
  }
  take_turns();
  helpers.clear();
  return outcome;
}

}  // namespace hither::server
