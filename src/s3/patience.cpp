#include "s3/patience.h"

#include <algorithm>
#include <thread>

#include "base/bytes.h"

namespace hither::s3 {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr auto kFirstPause = 40ms;
constexpr auto kLongestPause = 1000ms;
constexpr auto kCancelInterval = 50ms;

/// False if it was cancelled.
bool pause_until(Clock::time_point end, const CancelFlag* cancel) {
  while (cancel == nullptr || !*cancel) {
    const Clock::duration left = end - Clock::now();
    if (left <= 0s) {
      return true;
    }
    std::this_thread::sleep_for(std::min<Clock::duration>(left, kCancelInterval));
  }
  return false;
}

}  // namespace

void retry(const Patience& patience, const CancelFlag* cancel,
           const std::function<bool(std::chrono::milliseconds stall_time)>& attempt) {
  const Clock::time_point end = Clock::now() + patience.retry_time;
  if (attempt(patience.stall_time) || patience.retry_time == 0s) {
    return;
  }
  for (auto most = kFirstPause;; most = std::min(2 * most, kLongestPause)) {
    const auto pause = most / 4 + most * 3 / 4 * read_big_endian<std::uint8_t>(random_bytes(1)) / 255;
    if (!pause_until(std::min(Clock::now() + pause, end), cancel) || attempt(2 * patience.stall_time) ||
        Clock::now() >= end) {
      return;
    }
  }
}

}  // namespace hither::s3
