#pragma once

#include "server/chunked/tree.h"
#include "server/sessions/numbering.h"

namespace hither::server {

/// Changes a tree on the server's own behalf, by the rules that clients' operations follow. Not thread-safe.
class Editor {
 public:
  /// Updates `volume`, which the caller stores.
  Editor(Tree& tree, proto::Volume& volume, const proto::Time& now);

  /// With the mode, owners and target of `like`, and no content. By default it takes a new number.
  Result<InodeId> create(InodeId directory, const std::string& name, const proto::Inode& like,
                         InodeId inode = kNoInode);
  Result<void> link(InodeId directory, const std::string& name, InodeId inode);
  Result<void> remove(InodeId directory, const std::string& name, const fs::Child& child);

  /// Lays the extents over the file, and sets its size.
  Result<void> write(InodeId file, const google::protobuf::RepeatedPtrField<proto::Extent>& extents,
                     std::uint64_t size);

  /// Gives the inode the mode, owners, extended attributes, origin and times of `like`, and tells no watcher.
  void dress(InodeId inode, const proto::Inode& like);

  /// Tells watchers that attributes have changed.
  Result<void> touch(InodeId inode);

  [[nodiscard]] const proto::Time& now() const { return blank_.time(); }

 private:
  Tree& tree_;
  proto::Volume& volume_;
  proto::Operation blank_;
};

}  // namespace hither::server
