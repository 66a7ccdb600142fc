#pragma once

#include <optional>
#include <string_view>

#include "base/bytes.h"

namespace hither::chunk {

inline constexpr std::size_t kMinimumSize = 1 * kMiB;
inline constexpr std::size_t kAverageSize = 4 * kMiB;
inline constexpr std::size_t kMaximumSize = 16 * kMiB;

/// The length of the chunk that starts `bytes`, by FastCDC 2020 at normalisation level 1 with seed 0.
/// Nothing if `bytes` ends before a cut: then it is all one chunk, unless more bytes follow.
std::optional<std::size_t> find_cut(std::string_view bytes);

}  // namespace hither::chunk
