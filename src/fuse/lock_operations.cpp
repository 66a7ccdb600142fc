#include <sys/file.h>

#include "fuse/opening.h"
#include "fuse/request.h"

namespace hither::fuse {
namespace {

using client::FileLock;
using Kind = FileLock::Kind;

FileLock to_lock(const struct flock& range, const fuse_file_info& file) {
  const auto first = static_cast<std::uint64_t>(range.l_start);
  const Kind if_not_exclusive = range.l_type == F_RDLCK ? Kind::kShared : Kind::kNone;
  return {
      .kind = range.l_type == F_WRLCK ? Kind::kExclusive : if_not_exclusive,
      .owner = file.lock_owner,
      .first = first,
      .last = range.l_len == 0 ? FileLock::kLastByte : first + static_cast<std::uint64_t>(range.l_len) - 1,
      .process = range.l_pid};
}

void getlk(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, struct flock* range) {
  Request request(raw, inode);
  const auto held = client::test_lock(request.core, request, handle_of(file), to_lock(*range, *file));
  if (request.failed(held)) {
    return;
  }
  range->l_type = F_UNLCK;
  if (held->kind != Kind::kNone) {
    range->l_type = held->kind == Kind::kExclusive ? F_WRLCK : F_RDLCK;
    range->l_start = static_cast<off_t>(held->first);
    range->l_len = held->last == FileLock::kLastByte ? 0 : static_cast<off_t>(held->last - held->first + 1);
    range->l_pid = held->process;
  }
  fuse_reply_lock(raw, range);
}

void setlk(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, struct flock* range, int may_wait) {
  Request request(raw, inode);
  request.may_block_kernel = false;
  request.answer(
      client::set_lock(request.core, request, handle_of(file), to_lock(*range, *file), may_wait != 0));
}

void lock_whole_file(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, int operation) {
  Request request(raw, inode);
  request.may_block_kernel = false;
  const Kind if_not_exclusive = (operation & LOCK_SH) != 0 ? Kind::kShared : Kind::kNone;
  const FileLock wanted{.kind = (operation & LOCK_EX) != 0 ? Kind::kExclusive : if_not_exclusive,
                        .owner = file->lock_owner,
                        .whole_file = true};
  request.answer(
      client::set_lock(request.core, request, handle_of(file), wanted, (operation & LOCK_NB) == 0));
}

}  // namespace

void add_lock_operations(fuse_lowlevel_ops& operations) {
  operations.getlk = getlk;
  operations.setlk = setlk;
  operations.flock = lock_whole_file;
}

}  // namespace hither::fuse
