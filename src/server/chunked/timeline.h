#pragma once

#include "proto/records.pb.h"
#include "server/sessions/records.h"

/// Between times and versions. Each commit that changes a file has a tick with its time, and so has the first
/// of any kind in each second.
namespace hither::server {

/// A time that is further ahead of the calendar than this was taken while that was wrong.
inline constexpr std::int64_t kClockSlackS = 60;

/// Never if `one` is such a time.
[[nodiscard]] bool is_later(const proto::Time& one, const proto::Time& other, const proto::Time& now);

/// The latest version at that time, among those from `oldest` to `newest`.
Result<kv::Version> version_at(kv::Store& store, const proto::Time& time, const proto::Time& now,
                               kv::Version oldest, kv::Version newest);

/// The earliest time that can be mounted.
proto::Time earliest_time(const proto::Volume& volume, const proto::Time& now);

/// ERANGE, with a sentence, if the time cannot be mounted.
Result<void> check_time(const proto::Volume& volume, const proto::Time& time, const proto::Time& now);

/// Rounded up.
inline std::int64_t whole_seconds(const proto::Time& time) {
  return time.seconds() + (time.nanoseconds() == 0 ? 0 : 1);
}

}  // namespace hither::server
