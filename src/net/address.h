#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::net {

inline constexpr std::uint16_t kDefaultPort = 7400;

struct Address {
  std::string host;  ///< A name, or an IPv4 or IPv6 address without brackets.
  std::uint16_t port = 0;

  /// HOST:PORT or [HOST]:PORT.
  [[nodiscard]] std::string text() const;
  [[nodiscard]] bool is_loopback() const;
  /// Whether it means every address of this machine.
  [[nodiscard]] bool is_wildcard() const;

  bool operator==(const Address&) const = default;
};

/// Reads HOST:PORT, [IPV6]:PORT, a host alone, or :PORT for every IPv4 address. Looks nothing up.
Result<Address> parse_address(std::string_view text, std::uint16_t default_port = kDefaultPort);

/// The address that other machines most likely reach this one at, or loopback if it has no other. Sends
/// no traffic.
std::string likely_own_host(bool allow_ipv6);

}  // namespace hither::net
