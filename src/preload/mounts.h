#pragma once

#include <sys/types.h>

#include <array>
#include <atomic>
#include <span>
#include <string_view>

#include "agent/mount_list.h"
#include "agent/wire.h"

/// The volumes that this process sees, from the environment that it started with.
namespace hither::preload {

namespace wire = agent::wire;

inline constexpr std::string_view kTagPrefix = "hither-";

/// After a tag, in the names of the agent's local folders: a working directory, which then has its inode's
/// number, and the top of the copies of programs.
inline constexpr std::string_view kFolderSuffix = "-";
inline constexpr std::string_view kProgramsSuffix = ".programs";

struct Mount : agent::ListedMount {
  std::string_view parent;  ///< With a slash at the end.
  std::string_view last_name;
  dev_t device = 0;
  std::array<char, kTagPrefix.size() + 16> tag_bytes{};

  std::atomic<const wire::Bulletin*> bulletin = nullptr;  ///< Once connected.
  std::atomic<bool> is_mapped = false;                    ///< Some file has been mapped for shared writing.
  std::atomic<bool> has_complained = false;

  /// The same in every process that has a volume at this point.
  [[nodiscard]] std::string_view tag() const { return {tag_bytes.data(), tag_bytes.size()}; }
};

std::span<Mount> mounts();

inline std::size_t index_of(const Mount& mount) { return static_cast<std::size_t>(&mount - mounts().data()); }

/// The whole variable that they came from, with its name.
const char* mounts_setting();

/// These two are for a process with one thread.
void reload_mounts();
void drop_mounts();

/// Null if it is not set.
const char* find_variable(const char* const* environment, std::string_view name);

/// This library's file.
const char* library_path();

}  // namespace hither::preload
