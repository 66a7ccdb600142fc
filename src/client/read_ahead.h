#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "base/bytes.h"

namespace hither::client {

/// Decides how far to fetch ahead of one reader. The window grows with how much has been read in a row,
/// so a few neighbouring reads cost little and a long stream fills the link.
class ReadAhead {
 public:
  /// Notes a read, and returns the range to prefetch now, which is often empty.
  std::pair<std::uint64_t, std::uint64_t> note_read(std::uint64_t offset, std::uint64_t end,
                                                    std::uint64_t reach) {
    // The kernel's own read-ahead arrives on several threads, so not quite in order.
    constexpr std::uint64_t kSlack = 512 * kKiB;
    constexpr std::uint64_t kLeastStreak = 192 * kKiB;
    constexpr std::uint64_t kGrowth = 32;
    if (offset > position_ + kSlack || end + kSlack < position_) {
      streak_ = position_ = fetched_ = 0;
    }
    streak_ += end - offset;
    position_ = std::max(position_, end);
    const std::uint64_t window = streak_ < kLeastStreak ? 0 : std::min(reach, streak_ * kGrowth);
    const std::uint64_t from = std::max(fetched_, position_);
    const std::uint64_t to = position_ + window;
    if (to < from + std::min<std::uint64_t>(window / 4, kMiB) || window == 0) {
      return {};
    }
    fetched_ = to;
    return {from, to};
  }

  /// The last range could not all be asked for.
  void fall_back_to(std::uint64_t offset) { fetched_ = std::min(fetched_, offset); }

 private:
  std::uint64_t position_ = 0;
  std::uint64_t streak_ = 0;
  std::uint64_t fetched_ = 0;
};

}  // namespace hither::client
