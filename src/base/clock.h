#pragma once

#include <chrono>

namespace hither {

/// Never jumps, and keeps running while the machine is suspended, so that a lease runs out during sleep.
struct BootClock {
  using duration = std::chrono::nanoseconds;
  using time_point = std::chrono::time_point<BootClock>;
  static time_point now();
};

using Duration = BootClock::duration;
using Instant = BootClock::time_point;

}  // namespace hither
