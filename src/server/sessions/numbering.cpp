#include "server/sessions/numbering.h"

#include "fs/inode_numbers.h"

namespace hither::server {

Result<std::uint64_t> take_inode_range(proto::Volume& volume) {
  const std::uint64_t range = volume.next_inode_range();
  if (range >= fs::kInodeRanges) {
    return fail(ENOSPC, "this volume has used up its inode numbers; copy its files to a new one");
  }
  volume.set_next_inode_range(range + 1);
  return range;
}

Result<InodeId> take_inode_number(proto::Volume& volume) {
  InodeId inode{volume.next_server_inode()};
  if (inode == fs::first_of_range(fs::range_of(inode))) {
    HITHER_ASSIGN(const std::uint64_t range, take_inode_range(volume));
    inode = fs::first_of_range(range);
  }
  volume.set_next_server_inode(raw(inode) + 1);
  return inode;
}

}  // namespace hither::server
