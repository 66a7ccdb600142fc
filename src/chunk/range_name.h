#pragma once

#include <cstdint>
#include <optional>

#include "base/bytes.h"
#include "chunk/digest.h"

/// An export has no chunks. In place of a digest, its manifests name a range of one version of a file, which
/// clients then fetch and cache as they do a chunk. See docs/protocol/exports.md.
namespace hither::chunk {

inline constexpr std::uint32_t kRangeSize = 8 * kMiB;

struct RangeName {
  std::uint64_t inode = 0;
  std::uint64_t version = 0;
  std::uint64_t index = 0;  ///< The range starts at this many times kRangeSize.

  /// Nothing for the digest of a chunk.
  static std::optional<RangeName> in(const Digest& digest);

  [[nodiscard]] Digest digest() const;
};

}  // namespace hither::chunk
