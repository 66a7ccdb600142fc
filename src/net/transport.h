#pragma once

#include <cstdint>
#include <string_view>

#include "base/result.h"

namespace hither::net {

/// What carries a client's frames. See docs/transports.md.
enum class Transport : std::uint8_t {
  kTcp,
  kQuic,
  kAuto,   ///< QUIC where it gets through, and otherwise TCP.
  kUsual,  ///< TCP for a server on this machine or a wired LAN, where it is the faster. Otherwise kAuto.
};

Result<Transport> parse_transport(std::string_view name);

/// What HITHER_TRANSPORT says, or else kUsual.
Result<Transport> usual_transport();

}  // namespace hither::net
