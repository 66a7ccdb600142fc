#include "bench/traffic.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <sstream>

#include "base/bytes.h"
#include "base/file.h"

namespace hither::bench {

Result<Traffic> parse_traffic(std::string_view table, const std::string& interface) {
  Traffic traffic;
  bool found = interface.empty();
  std::istringstream lines{std::string(table)};
  for (std::string line; std::getline(lines, line);) {
    std::ranges::replace(line, ':', ' ');
    std::istringstream fields(line);
    std::string name;
    std::array<std::uint64_t, 9> counters{};  // Eight for receiving, then bytes sent.
    fields >> name;
    for (std::uint64_t& counter : counters) {
      fields >> counter;
    }
    if (fields && (interface.empty() || name == interface)) {
      found = true;
      traffic.in += counters.front();
      traffic.out += counters.back();
    }
  }
  if (!found) {
    return fail(ENODEV, fmt::format("there is no network interface '{}'; 'ip link' lists them",
                                    printable(interface)));
  }
  return traffic;
}

Result<Traffic> read_traffic(const std::string& interface) {
  HITHER_ASSIGN(const std::string table, read_file("/proc/net/dev"));
  return parse_traffic(table, interface);
}

}  // namespace hither::bench
