#pragma once

#include <algorithm>
#include <string_view>

/// How programs learn which volumes they see. The preload library includes this, so it may need nothing but
/// libc.
namespace hither::agent {

/// MOUNTPOINT=NAME or MOUNTPOINT=NAME@SOCKET, with colons between several.
inline constexpr std::string_view kMountsVariable = "HITHER_MOUNTS";
inline constexpr std::string_view kLibraryName = "libhither-preload.so";
inline constexpr std::size_t kMostMounts = 8;

/// Removes and returns what comes before the first `separator`, or all if there is none. The separator goes
/// too.
constexpr std::string_view take_until(std::string_view& text, char separator) {
  const std::string_view taken(text.data(), std::min(text.find(separator), text.size()));
  text.remove_prefix(std::min(taken.size() + 1, text.size()));
  return taken;
}

struct ListedMount {
  std::string_view point;
  std::string_view name;
  std::string_view socket;  ///< Empty if the agent is to be found or started by `hither agent`.
};

/// Removes the first entry from a value of kMountsVariable.
constexpr ListedMount take_mount(std::string_view& list) {
  std::string_view entry = take_until(list, ':');
  ListedMount mount{.point = take_until(entry, '='), .name = take_until(entry, '@'), .socket = entry};
  while (mount.point.ends_with('/')) {
    mount.point.remove_suffix(1);
  }
  return mount;
}

}  // namespace hither::agent
