#pragma once

#include <cstdint>
#include <string_view>

#include "chunk/checksum.h"
#include "chunk/digest.h"

namespace hither::client {

/// A chunk belongs to the member with the highest score. Every client agrees on that without being told, and
/// a member that comes or goes moves only its own share of the chunks.
[[nodiscard]] inline std::uint64_t rendezvous_score(std::string_view member, const chunk::Digest& digest) {
  return chunk::checksum(digest.view(), chunk::checksum(member, 0));
}

}  // namespace hither::client
