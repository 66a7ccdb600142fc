#pragma once

#include <sys/stat.h>

#include "server/access/reach.h"
#include "server/chunked/past.h"

namespace hither::server {

/// Sees that a client with a policy clones only what it may read, to only where it may write. It may live on
/// any one thread.
class CloneGuard {
 public:
  struct Plan {
    Scope scope;
    kv::Version present = 0;  ///< Must be kept meanwhile.
    fs::Clearance top;        ///< Of the copy.
  };

  CloneGuard(kv::Store& store, ChunkStore& chunks, const Plan& plan, Tree& source, InodeId top_copy)
      : present_(store, chunks, plan.present),
        present_reach_(present_.tree, plan.scope),
        source_reach_(source, present_reach_),
        copies_{{top_copy, plan.top}} {}

  /// For an entry of the source, which has become `copy` in `directory`.
  Result<void> check(InodeId directory, const proto::Entry& entry, InodeId copy) {
    present_.tree.trim();
    fs::Clearance clearance =
        source_reach_.policy().below(copies_.at(directory), entry.name(), S_ISDIR(entry.type()));
    if (!source_reach_.shows(InodeId{entry.inode()}) || clearance.access != fs::Access::kWrite) {
      return fail(
          EACCES,
          "the server's policy keeps this client from reading some of that, or from writing it at the "
          "new place; clone a folder further down");
    }
    if (clearance.is_directory) {
      copies_[copy] = std::move(clearance);
    }
    return present_.records.health();
  }

 private:
  Past present_;
  Reach present_reach_;
  Reach source_reach_;
  std::unordered_map<InodeId, fs::Clearance> copies_;  // Of directories.
};

}  // namespace hither::server
