#pragma once

#include <chrono>
#include <ctime>
#include <string>
#include <string_view>

#include "base/result.h"

/// Dates and times of day as people write them.
namespace hither::cli {

using Moment = std::chrono::system_clock::time_point;

/// RFC 3339; a local "2026-03-01 14:05", "2026-03-01" or "yesterday 14:05"; "14:05", which is the latest
/// such time; "2h ago"; "now"; or "@" and seconds since 1970.
Result<Moment> parse_moment(std::string_view text, Moment now = std::chrono::system_clock::now());

/// In the local zone, as "2026-03-01 14:05:00".
std::string format_local(std::time_t time);

/// In UTC. With nanoseconds, unless they are 0.
std::string format_rfc3339(const std::timespec& time);

}  // namespace hither::cli
