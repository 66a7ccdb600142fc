#pragma once

#include <atomic>
#include <cerrno>
#include <chrono>
#include <functional>

namespace hither::s3 {

/// The code of every failure that proves nothing about an object.
inline constexpr int kUnavailable = EAGAIN;

/// How long a request is pursued.
struct Patience {
  /// An attempt is given up when no byte has moved for this long. Later attempts get twice as much.
  std::chrono::milliseconds stall_time{5000};

  /// No attempt starts later than this after the first, except that a second always does. 0 means one
  /// attempt.
  std::chrono::milliseconds retry_time{3000};
};

/// Set from any thread, it ends the calls that were given it within 50 ms.
using CancelFlag = std::atomic<bool>;

/// Calls `attempt` until it returns true, patience runs out or `cancel`, which may be null, is set. The
/// pauses between are random and grow, so that callers who failed together do not come back together.
void retry(const Patience& patience, const CancelFlag* cancel,
           const std::function<bool(std::chrono::milliseconds stall_time)>& attempt);

}  // namespace hither::s3
