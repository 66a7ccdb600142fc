#pragma once

#include <cstdint>

#include "base/file.h"

namespace hither {

/// A loopback port for a server that may stop and start again. While `holder` lives, no other test is given
/// it, for TCP or for UDP. It refuses connections until a server listens on it, with SO_REUSEADDR.
struct ReservedPort {
  Descriptor holder;
  std::uint16_t number = 0;
};

/// Throws if there is none.
[[nodiscard]] ReservedPort reserve_port();

}  // namespace hither
