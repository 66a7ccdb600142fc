#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::cli {

struct MountEntry {
  std::string point;
  std::string type;
  std::string source;  ///< For Hither, NAME@TOKEN, which also names the control socket.
  uid_t owner = 0;     ///< Of a FUSE mount or an agent.
  bool allows_others = false;
  std::string agent_folder;  ///< Where the sockets are, of one that the preload library shows.

  [[nodiscard]] bool is_preloaded() const { return !agent_folder.empty(); }
  [[nodiscard]] bool is_hither() const { return type == "fuse.hither" || is_preloaded(); }
  [[nodiscard]] std::string profile() const { return source.substr(0, source.find('@')); }
};

/// How the source of each of one client's mounts starts.
std::string source_prefix(const std::string& profile, const std::string& client_id);

/// A source that no other mount has.
std::string make_source(const std::string& profile, const std::string& client_id);

/// What is mounted, at one moment. Never touches a Hither mount, which may be waiting for its server.
class MountTable {
 public:
  /// With what the preload library shows to this process.
  static Result<MountTable> read();

  /// From text in the form of /proc/self/mountinfo.
  explicit MountTable(std::string_view mountinfo);

  [[nodiscard]] const std::vector<MountEntry>& entries() const { return entries_; }

  /// As realpath(3), except that the part inside a Hither mount is taken as written.
  [[nodiscard]] Result<std::string> resolve(const std::string& path) const;

  /// The topmost mount that holds a resolved path, or null.
  [[nodiscard]] const MountEntry* holding(std::string_view path) const;

  /// The Hither mount that holds any path.
  [[nodiscard]] Result<MountEntry> find_hither(const std::string& path) const;

 private:
  std::vector<MountEntry> entries_;
};

/// Whether `path` is `folder` or lies below it. Both are resolved.
bool is_within(std::string_view path, std::string_view folder);

}  // namespace hither::cli
