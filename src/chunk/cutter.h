#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "base/bytes.h"

namespace hither::chunk {

inline constexpr std::size_t kMinimumSize = 1 * kMiB;
inline constexpr std::size_t kAverageSize = 4 * kMiB;
inline constexpr std::size_t kMaximumSize = 16 * kMiB;

/// Finds where one chunk ends, by FastCDC 2020 at normalisation level 1 with seed 0. The chunk's first
/// kMinimumSize bytes play no part, so the pieces begin after them.
class Cutter {
 public:
  /// The chunk's length, once it is known. Only the last piece may have an odd size.
  [[nodiscard]] std::optional<std::size_t> add(std::string_view piece);

 private:
  std::size_t length_ = kMinimumSize;
  std::uint64_t hash_ = 0;
};

}  // namespace hither::chunk
