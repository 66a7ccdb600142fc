#pragma once

#include <algorithm>
#include <cstdint>

#include "proto/records.pb.h"

namespace hither::fs {

/// What quotas count. It may be negative.
struct Amount {
  /// Stands for no limit, and leaves room for sums.
  static constexpr std::int64_t kMost = std::int64_t{1} << 61U;

  std::int64_t bytes = 0;
  std::int64_t inodes = 0;

  static std::int64_t bounded(std::uint64_t count) {
    return static_cast<std::int64_t>(std::min<std::uint64_t>(count, kMost));
  }
  static Amount of(const proto::Usage& usage) { return {bounded(usage.bytes()), bounded(usage.inodes())}; }
  static Amount of(const proto::Inode& record) { return {bounded(record.allocated()), 1}; }

  [[nodiscard]] proto::Usage message() const {
    proto::Usage usage;
    usage.set_bytes(static_cast<std::uint64_t>(positive().bytes));
    usage.set_inodes(static_cast<std::uint64_t>(positive().inodes));
    return usage;
  }

  [[nodiscard]] Amount at_least(const Amount& other) const {
    return {std::max(bytes, other.bytes), std::max(inodes, other.inodes)};
  }
  [[nodiscard]] Amount at_most(const Amount& other) const {
    return {std::min(bytes, other.bytes), std::min(inodes, other.inodes)};
  }
  [[nodiscard]] Amount positive() const { return at_least({}); }

  /// Wanting none of a kind always fits, even where there is less than none.
  [[nodiscard]] bool fits_in(const Amount& room) const {
    return bytes <= room.positive().bytes && inodes <= room.positive().inodes;
  }

  Amount operator+(const Amount& other) const {
    return Amount{bytes + other.bytes, inodes + other.inodes}.at_most({kMost, kMost});
  }
  Amount operator-() const { return {-bytes, -inodes}; }
  Amount operator-(const Amount& other) const { return *this + -other; }
  bool operator==(const Amount&) const = default;
};

inline constexpr Amount kUnlimited{Amount::kMost, Amount::kMost};

}  // namespace hither::fs
