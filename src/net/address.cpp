#include "net/address.h"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <ifaddrs.h>
#include <net/if.h>

#include <algorithm>
#include <charconv>
#include <memory>
#include <optional>
#include <sstream>

#include "base/bytes.h"
#include "base/file.h"
#include "net/socket.h"

namespace hither::net {
namespace {

std::optional<in6_addr> as_ipv6(const std::string& host) {
  in6_addr address{};
  return inet_pton(AF_INET6, host.c_str(), &address) == 1 ? std::optional(address) : std::nullopt;
}

bool is_host(const std::string& host) {
  constexpr std::size_t kLongestHost = 253;
  const auto fits_name = [](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '-' || letter == '.' || letter == '_';
  };
  return as_ipv6(host) ||
         (!host.empty() && host.size() <= kLongestHost && std::ranges::all_of(host, fits_name));
}

std::string default_route_interface() {
  std::istringstream routes(read_file("/proc/net/route").value_or(""));
  for (std::string line; std::getline(routes, line);) {
    std::string interface;
    std::string destination;
    std::istringstream(line) >> interface >> destination;
    if (destination == "00000000") {
      return interface;
    }
  }
  return {};
}

}  // namespace

std::string Address::text() const {
  return host.contains(':') ? fmt::format("[{}]:{}", host, port) : fmt::format("{}:{}", host, port);
}

bool Address::is_loopback() const {
  in_addr ipv4{};
  const std::optional<in6_addr> ipv6 = as_ipv6(host);
  return host == "localhost" || (ipv6 && IN6_IS_ADDR_LOOPBACK(&*ipv6)) ||
         (inet_pton(AF_INET, host.c_str(), &ipv4) == 1 && host.starts_with("127."));
}

bool Address::is_wildcard() const {
  const std::optional<in6_addr> ipv6 = as_ipv6(host);
  return host == "0.0.0.0" || (ipv6 && IN6_IS_ADDR_UNSPECIFIED(&*ipv6));
}

Result<Address> parse_address(std::string_view text, std::uint16_t default_port) {
  Address address{.host = std::string(text), .port = default_port};
  bool valid = true;
  const std::size_t colon = text.rfind(':');
  if (colon != std::string_view::npos && !text.ends_with(']') && !as_ipv6(address.host)) {
    const std::string_view port = text.substr(colon + 1);
    const auto [end, error] = std::from_chars(port.begin(), port.end(), address.port);
    valid = error == std::errc() && end == port.end();
    address.host = colon == 0 ? "0.0.0.0" : text.substr(0, colon);
  }
  if (address.host.starts_with('[') && address.host.ends_with(']')) {
    address.host = address.host.substr(1, address.host.size() - 2);
  }
  // A resolver would take a bare port number for an IPv4 address.
  if (!valid || !is_host(address.host) || address.host.find_first_not_of("0123456789") == std::string::npos) {
    return fail(EINVAL, fmt::format("'{}' is not an address; write HOST:PORT, as in 127.0.0.1:{}",
                                    printable(text), kDefaultPort));
  }
  return address;
}

std::string likely_own_host(bool allow_ipv6) {
  std::string best = "127.0.0.1";
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) {
    return best;
  }
  const std::unique_ptr<ifaddrs, decltype(&freeifaddrs)> owner(first, freeifaddrs);
  const std::string preferred = default_route_interface();
  int best_score = 0;
  for (const ifaddrs* next = first; next != nullptr; next = next->ifa_next) {
    const int family = next->ifa_addr != nullptr ? next->ifa_addr->sa_family : AF_UNSPEC;
    if ((next->ifa_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP ||
        (family != AF_INET && (family != AF_INET6 || !allow_ipv6))) {
      continue;
    }
    const std::string host = address_in(*next->ifa_addr).host;
    const bool link_local = host.starts_with("fe80:") || host.starts_with("169.254.");
    const int score = 1 + (family == AF_INET ? 1 : 0) + ((next->ifa_flags & IFF_RUNNING) != 0 ? 2 : 0) +
                      (preferred == next->ifa_name ? 4 : 0);
    if (!link_local && score > best_score) {
      best = host;
      best_score = score;
    }
  }
  return best;
}

}  // namespace hither::net
