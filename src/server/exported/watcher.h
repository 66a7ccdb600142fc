#pragma once

#include <map>
#include <string>
#include <unordered_map>

#include "base/ids.h"
#include "server/exported/folder.h"

namespace hither::server {

/// Hears from inotify which files may have changed. The server's own changes are among them. Not thread-safe.
class Watcher {
 public:
  struct Hint {
    bool written = false;
    bool arrived = false;  ///< By a rename.
  };
  struct News {
    /// For each watched inode, by the name in it. The empty name is the inode itself.
    std::map<InodeId, std::map<std::string, Hint>> hints;
    bool incomplete = false;  ///< Anything may have changed.
  };

  /// Where the kernel gives it no queue, it watches nothing.
  Watcher();

  /// Fails when the user has no watches left, or may not read the file.
  Result<void> watch(InodeId id, const Found& file);
  void forget(InodeId id);
  [[nodiscard]] bool watches(InodeId id) const { return watches_.contains(id); }

  /// Does not block.
  News drain();

 private:
  void take(int watch, std::uint32_t mask, const std::string& name, News& news);

  Descriptor queue_;
  std::unordered_map<InodeId, int> watches_;
  std::unordered_map<int, InodeId> subjects_;
};

}  // namespace hither::server
