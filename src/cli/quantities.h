#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

/// Sizes, times and counts as people write them.
namespace hither::cli {

/// 4096, 10G, 10GiB, "10 gb" or 1.5T. As in coreutils, G and GiB are powers of 1024 and GB of 1000.
Result<std::uint64_t> parse_size(std::string_view text);

/// 500ms, 30s, "5 min", 1.5h, 7d or 1h30m. A number alone is seconds.
Result<std::chrono::milliseconds> parse_duration(std::string_view text);

/// "512 B", "1.5 MiB".
std::string format_size(std::uint64_t bytes);

/// In the largest unit that is exact.
std::string format_duration(std::chrono::milliseconds time);

/// "1 change", "2 changes".
std::string count_of(std::uint64_t count, std::string_view noun);

}  // namespace hither::cli
