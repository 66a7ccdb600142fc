#pragma once

#include <cstdint>

namespace hither {

enum class InodeId : std::uint64_t {};
enum class SessionId : std::uint64_t {};

inline constexpr InodeId kNoInode{0};
inline constexpr InodeId kRootInode{1};

constexpr std::uint64_t raw(InodeId id) { return static_cast<std::uint64_t>(id); }
constexpr std::uint64_t raw(SessionId id) { return static_cast<std::uint64_t>(id); }

}  // namespace hither
