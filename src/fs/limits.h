#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace hither::fs {

// The first four are ext4's.
inline constexpr std::size_t kMaximumNameLength = 255;
inline constexpr std::size_t kMaximumTargetLength = 4095;
inline constexpr std::uint32_t kMaximumLinks = 65000;
inline constexpr std::uint64_t kMaximumFileSize = (std::uint64_t{1} << 44U) - 4096;

/// The names and values of one inode's extended attributes, together.
inline constexpr std::size_t kMaximumAttributeBytes = 68 * kKiB;

/// Of one client on one file.
inline constexpr std::size_t kMaximumLocks = 4096;

/// Bounds the walk from a directory up to the root.
inline constexpr std::size_t kMaximumDepth = 65536;

}  // namespace hither::fs
