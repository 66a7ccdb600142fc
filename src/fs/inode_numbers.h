#pragma once

#include "base/ids.h"

/// The parts of an inode number. Bit 63 is left to front ends.
namespace hither::fs {

/// A range is the numbers that one session, or one clone, gives out.
inline constexpr unsigned kInodeRangeBits = 32;
inline constexpr std::uint64_t kInodeRanges = std::uint64_t{1} << 28U;

inline constexpr std::uint64_t kBudgetBit = std::uint64_t{1} << 60U;
inline constexpr std::uint64_t kShelfBit = std::uint64_t{1} << 61U;

/// Set in a client's own numbers for inodes of the past. It takes precedence over the two below it.
inline constexpr std::uint64_t kPastBit = std::uint64_t{1} << 62U;

constexpr std::uint64_t range_of(InodeId inode) { return raw(inode) >> kInodeRangeBits; }
constexpr InodeId first_of_range(std::uint64_t range) { return InodeId{range << kInodeRangeBits}; }

/// A directory's shelf is the one that lists its snapshots.
constexpr InodeId shelf_of(InodeId directory) { return InodeId{raw(directory) | kShelfBit}; }
constexpr bool is_shelf(InodeId inode) { return (raw(inode) & (kShelfBit | kPastBit)) == kShelfBit; }
constexpr InodeId owner_of_shelf(InodeId shelf) { return InodeId{raw(shelf) & ~kShelfBit}; }

/// What a budget is leased and recalled as.
constexpr InodeId budget_lease(QuotaId quota) { return InodeId{raw(quota) | kBudgetBit}; }
constexpr bool is_budget_lease(InodeId inode) { return raw(inode) / kBudgetBit == 1; }
constexpr QuotaId quota_of_lease(InodeId lease) { return QuotaId{raw(lease) & ~kBudgetBit}; }

}  // namespace hither::fs
