#pragma once

#include <cstdint>

namespace hither::net {

/// What a client does once the handshake has shown who both sides are. See docs/protocol/frames.md.
enum class TlsUse : std::uint8_t {
  kAlways,   ///< It keeps TLS, with any server.
  kKept,     ///< It keeps TLS, and refuses a server that was told to drop it.
  kDropped,  ///< It goes on in the clear, and refuses a server that was not told to.
};

}  // namespace hither::net
