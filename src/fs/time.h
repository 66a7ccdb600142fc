#pragma once

#include <chrono>
#include <ctime>
#include <utility>

#include "proto/records.pb.h"

namespace hither::fs {

inline proto::Time to_time(const timespec& time) {
  proto::Time converted;
  converted.set_seconds(time.tv_sec);
  converted.set_nanoseconds(static_cast<std::uint32_t>(time.tv_nsec));
  return converted;
}

inline timespec to_timespec(const proto::Time& time) {
  return {.tv_sec = time.seconds(), .tv_nsec = time.nanoseconds()};
}

inline proto::Time to_time(std::chrono::system_clock::time_point time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  return to_time(timespec{.tv_sec = seconds.time_since_epoch().count(),
                          .tv_nsec = std::chrono::nanoseconds(time - seconds).count()});
}

inline bool is_before(const proto::Time& one, const proto::Time& other) {
  return std::pair(one.seconds(), one.nanoseconds()) < std::pair(other.seconds(), other.nanoseconds());
}

inline bool is_same(const proto::Time& one, const proto::Time& other) {
  return one.seconds() == other.seconds() && one.nanoseconds() == other.nanoseconds();
}

/// For stamping files, never for leases.
inline proto::Time wall_time() {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return to_time(now);
}

}  // namespace hither::fs
