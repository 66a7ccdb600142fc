#pragma once

#include <deque>
#include <optional>
#include <string>
#include <vector>

#include "base/ids.h"
#include "fs/policy.h"
#include "proto/commands.pb.h"

namespace hither::server {

/// What a watcher may hear of. Any cursor can be made up, so each change is judged by the path that it had.
struct Earshot {
  std::deque<std::string> folder;
  fs::Policy policy;
};

/// Sees a part of a commit from one folder. It borrows the changes and the earshot.
class Viewpoint {
 public:
  Viewpoint(const proto::Changes& changes, InodeId folder, const Earshot& earshot);

  /// False if the change is not one that the folder's watcher sees.
  bool describe(const proto::Changes::Change& change, proto::Event& event) const;

 private:
  struct Standing {
    std::optional<std::size_t> depth;  ///< How many names of the client's folder it has passed, if no others.
    fs::Clearance clearance;
  };

  [[nodiscard]] Standing standing_of(std::uint32_t directory, const std::string& name, bool is_directory,
                                     std::uint64_t inode) const;
  [[nodiscard]] bool is_heard(std::uint32_t directory, const std::string& name,
                              const proto::Changes::Change& change) const;
  [[nodiscard]] bool moves_own_folder(const proto::Changes::Change& change) const;

  /// Whether the name is that of the client's folder, or of one above it.
  [[nodiscard]] bool is_on_the_way(std::uint32_t directory, const std::string& name) const;

  [[nodiscard]] bool is_inside(std::uint32_t directory) const;
  [[nodiscard]] std::string path_of(std::uint32_t directory, std::string path) const;

  const proto::Changes& changes_;
  InodeId folder_;
  const Earshot& earshot_;
  std::vector<bool> inside_;
  std::vector<Standing> standings_;  // Empty if the watcher may hear of everything.
};

}  // namespace hither::server
