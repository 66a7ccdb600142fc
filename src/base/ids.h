#pragma once

#include <cstdint>

namespace hither {

enum class InodeId : std::uint64_t {};
enum class SessionId : std::uint64_t {};

/// The inode number of the directory that has the quota.
enum class QuotaId : std::uint64_t {};

inline constexpr InodeId kNoInode{0};
inline constexpr InodeId kRootInode{1};
inline constexpr QuotaId kVolumeQuota{0};

constexpr std::uint64_t raw(InodeId id) { return static_cast<std::uint64_t>(id); }
constexpr std::uint64_t raw(QuotaId id) { return static_cast<std::uint64_t>(id); }
constexpr std::uint64_t raw(SessionId id) { return static_cast<std::uint64_t>(id); }

}  // namespace hither
