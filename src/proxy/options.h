#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "net/address.h"

namespace hither::proxy {

inline constexpr std::uint16_t kDefaultPort = 7401;

struct Options {
  std::string data_folder;               ///< Its profiles and its cache. Made if missing.
  std::vector<std::string> invitations;  ///< Each is redeemed once, and overlooked afterwards.
  net::Address listen{.host = "127.0.0.1", .port = kDefaultPort};  ///< Port 0 takes any that is free.
  std::optional<net::Address> advertise;  ///< Where clients find it. Port 0 means the one it listens on.
  std::uint64_t cache_size = 10 * kGiB;   ///< For all of its volumes together.
};

}  // namespace hither::proxy
