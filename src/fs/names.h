#pragma once

#include <cstdint>
#include <deque>
#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::fs {

/// A name's place in its directory. It depends on the name alone, so a listing can resume from it whatever
/// has come or gone. The values below kFirstCookie are for "." and "..".
using Cookie = std::uint64_t;

inline constexpr Cookie kFirstCookie = 2;
inline constexpr Cookie kEndCookie = (Cookie{1} << 62U) + kFirstCookie;

/// In a directory that has snapshots, this name leads to them. No listing shows it.
inline constexpr std::string_view kShelfName = ".snapshots";

Cookie cookie_of(std::string_view name);

/// Whether a directory entry may have this name.
Result<void> check_name(std::string_view name);

/// The names of a path, without the empty ones and ".".
std::deque<std::string> names_in(std::string_view path);

}  // namespace hither::fs
