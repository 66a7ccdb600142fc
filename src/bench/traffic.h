#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::bench {

struct Traffic {
  std::uint64_t in = 0;
  std::uint64_t out = 0;
};

/// From text in the form of /proc/net/dev: one interface's counters, or the sum of all if it is empty.
Result<Traffic> parse_traffic(std::string_view table, const std::string& interface);
Result<Traffic> read_traffic(const std::string& interface);

}  // namespace hither::bench
