#pragma once

#include "base/ids.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// A confined client knows its folder by the number of the root. This puts the volume's numbers into what it
/// sends, and its own into what it gets.
struct Rooting {
  InodeId top = kRootInode;

  [[nodiscard]] std::uint64_t inward(std::uint64_t inode) const;
  void inward(proto::Acquire& request) const;
  void inward(proto::Release& release) const;
  void inward(proto::Commit& batch) const;
  void inward(google::protobuf::RepeatedPtrField<proto::Pin>& pins) const;

  [[nodiscard]] std::uint64_t outward(std::uint64_t inode) const;
  void outward(proto::Grant& grant) const;

  /// `inode` is the volume's number for it.
  void outward(InodeId inode, proto::Inode& record) const;
};

}  // namespace hither::server
