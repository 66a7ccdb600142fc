#pragma once

#include <unordered_map>
#include <vector>

#include "base/ids.h"

namespace hither::fuse {

/// The numbers by which the kernel knows directories. Usually that is the inode's own.
///
/// The kernel keeps a directory in one place. When it finds it in another, because some other client has
/// moved it, it moves its entry, and fails with ESTALE if a rename holds the locks for that. So a directory
/// that turns up under another parent gets a new number, which leaves the kernel nothing to move.
/// Not thread-safe.
class DirectoryAliases {
 public:
  [[nodiscard]] static bool is_alias(InodeId node) { return (raw(node) & kAliasBit) != 0; }
  [[nodiscard]] InodeId inode_of(InodeId node) const { return is_alias(node) ? inodes_.at(node) : node; }

  /// The number to give the kernel for a directory in `parent`, which is such a number too.
  InodeId place(InodeId directory, InodeId parent);

  /// The kernel has moved its entry itself.
  void move(InodeId directory, InodeId from, InodeId to);

  void forget(InodeId node);

  /// Whether the kernel knows this node's directory by several numbers. It does not see a change through
  /// one as a change to the others.
  [[nodiscard]] bool is_split(InodeId node) const;

  /// All the numbers of an inode, of whatever kind.
  [[nodiscard]] std::vector<InodeId> nodes_of(InodeId inode) const;

 private:
  static constexpr std::uint64_t kAliasBit = std::uint64_t{1} << 63U;

  struct Place {
    InodeId node{};
    InodeId parent{};
  };

  std::unordered_map<InodeId, std::vector<Place>> places_;  // By inode.
  std::unordered_map<InodeId, InodeId> inodes_;             // By alias.
  std::uint64_t last_alias_ = kAliasBit;
};

}  // namespace hither::fuse
