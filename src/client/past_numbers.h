#pragma once

#include <map>
#include <vector>

#include "client/calls.h"
#include "fs/inode_numbers.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// This client's numbers for inodes of the past, with which they are cached and served like any others.
///
/// A number is fs::kPastBit, a slot that stands for a version and a range of inodes, and the inode's place in
/// that range. Slots are never reused, so a number outlasts its node. Not thread-safe.
class PastNumbers {
 public:
  /// Makes the whole client a view of one version, with `top` as its root.
  void show(const Location& top) { top_ = top; }

  [[nodiscard]] bool is_past(InodeId inode) const {
    return top_.version != 0 || (raw(inode) & fs::kPastBit) != 0;
  }
  [[nodiscard]] bool is_read_only(InodeId inode) const { return is_past(inode) || fs::is_shelf(inode); }

  /// In a view, the present stands for the version that is shown.
  InodeId number_of(Location location);

  /// Whether it is a number of the present, or could have come from number_of(), as location_of() needs.
  [[nodiscard]] bool knows(InodeId inode) const;
  [[nodiscard]] Location location_of(InodeId inode) const;

  /// Puts this client's numbers into the answer to a request for `version`.
  void renumber(std::uint64_t version, proto::Grant& grant);

 private:
  using Slot = std::pair<std::uint64_t, std::uint64_t>;  // The version and the range.

  void renumber(std::uint64_t version, proto::Lease& lease);

  Location top_;
  std::vector<Slot> slots_;
  std::map<Slot, std::uint64_t> slot_numbers_;
};

}  // namespace hither::client
