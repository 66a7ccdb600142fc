#include <sys/file.h>

#include "fuse/opening.h"
#include "fuse/request.h"

namespace hither::fuse {
namespace {

using client::to_lock;

void getlk(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, struct flock* range) {
  Request request(raw, inode);
  const auto held =
      client::test_lock(request.core, request, handle_of(file), to_lock(*range, file->lock_owner));
  if (request.failed(held)) {
    return;
  }
  client::describe_lock(*held, *range);
  fuse_reply_lock(raw, range);
}

void setlk(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, struct flock* range, int may_wait) {
  Request request(raw, inode);
  request.may_block_kernel = false;
  request.answer(client::set_lock(request.core, request, handle_of(file), to_lock(*range, file->lock_owner),
                                  may_wait != 0));
}

void lock_whole_file(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file, int operation) {
  Request request(raw, inode);
  request.may_block_kernel = false;
  const client::FileLock wanted = client::to_whole_file_lock(operation, file->lock_owner);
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
