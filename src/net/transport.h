#pragma once

#include <cstdint>

namespace hither::net {

/// What carries a client's frames. See docs/transports.md.
enum class Transport : std::uint8_t {
  kTcp,
  kQuic,
  kAuto,  ///< QUIC where it gets through, and otherwise TCP.
};

}  // namespace hither::net
