#pragma once

#include <map>
#include <mutex>
#include <string>

#include "agent/file.h"

namespace hither::agent {

/// A local folder for what the kernel and the dynamic loader must reach by name: programs, libraries, FIFOs,
/// sockets and the locks of directories. It is emptied at the start and the end. Thread-safe.
class Stage {
 public:
  /// The copies are dropped when they take more than `most_bytes`.
  Stage(std::string folder, std::uint64_t most_bytes);
  Stage(const Stage&) = delete;
  Stage& operator=(const Stage&) = delete;
  ~Stage();

  /// The path of a copy of the file, which ends with `tail`. That has a slash before each name.
  Result<std::string> copy(const Access& access, File& file, const std::string& tail);

  /// Removes the copy of a file that is gone, which the loader would still find.
  void drop(const std::string& tail);

  /// The path of an empty local file of that S_IF* type, the same for all who ask about the inode.
  Result<std::string> node(InodeId inode, mode_t type);

  /// The same path, with nothing made there.
  Result<std::string> node_path(InodeId inode);

 private:
  const std::string folder_;
  const std::uint64_t most_bytes_;
  std::atomic<std::uint64_t> last_draft_ = 0;

  std::mutex mutex_;
  std::map<std::string, client::Attributes> copies_;  ///< By tail.
  std::uint64_t bytes_ = 0;
};

}  // namespace hither::agent
