#pragma once

#include "server/access/reach.h"
#include "server/chunked/tree.h"
#include "server/sessions/numbering.h"

namespace hither::server {

/// Changes a tree on the server's own behalf, by the rules that clients' operations follow. Not thread-safe.
class Editor {
 public:
  /// Updates `volume`, which the caller stores. With a `reach`, it does only what that allows.
  Editor(Tree& tree, proto::Volume& volume, const proto::Time& now, Reach* reach = nullptr);

  /// With the mode, owners and target of `like`, and no content. By default it takes a new number.
  Result<InodeId> create(InodeId directory, const std::string& name, const proto::Inode& like,
                         InodeId inode = kNoInode);
  Result<void> link(InodeId directory, const std::string& name, InodeId inode);
  Result<void> remove(InodeId directory, const std::string& name, const fs::Child& child);

  /// Lays the extents over the file, and sets its size.
  Result<void> write(InodeId file, const google::protobuf::RepeatedPtrField<proto::Extent>& extents,
                     std::uint64_t size);

  /// Gives the inode the mode, owners, extended attributes, origin and times of `like`, and tells no watcher.
  /// It leaves one that may not be changed.
  void dress(InodeId inode, const proto::Inode& like);

  Result<void> check_writable(InodeId inode);

  /// Tells watchers that attributes have changed.
  Result<void> touch(InodeId inode);

  [[nodiscard]] const proto::Time& now() const { return blank_.time(); }

 private:
  Result<void> apply(const proto::Operation& operation);

  Tree& tree_;
  proto::Volume& volume_;
  Reach* reach_;
  proto::Operation blank_;
};

}  // namespace hither::server
