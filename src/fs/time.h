#pragma once

#include <ctime>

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

/// For stamping files, never for leases.
inline proto::Time wall_time() {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return to_time(now);
}

}  // namespace hither::fs
