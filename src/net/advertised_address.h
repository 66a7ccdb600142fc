#pragma once

#include <optional>

#include "net/address.h"

namespace hither::net {

/// Where others are told to find a listener that is `bound` there: at `asked`, if there is one. Port 0 stands
/// for the bound port, and a wildcard for likely_own_host().
inline Address advertised_address(const std::optional<Address>& asked, const Address& bound) {
  Address address = asked.value_or(bound);
  if (address.port == 0) {
    address.port = bound.port;
  }
  if (address.is_wildcard()) {
    address.host = likely_own_host(/*allow_ipv6=*/address.host.contains(':'));
  }
  return address;
}

}  // namespace hither::net
