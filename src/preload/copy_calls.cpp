// The calls that move bytes from one descriptor to another.
#include <fcntl.h>
#include <sys/sendfile.h>

#include "preload/hook.h"
#include "preload/table.h"

namespace hither::preload {
namespace {

/// Advances the source only by what was written, so that a short write loses nothing.
ssize_t copy_by_hand(int source, off_t* source_offset, int goal, off_t* goal_offset, std::size_t size) {
  const off_t start = source_offset != nullptr ? *source_offset : lseek(source, 0, SEEK_CUR);
  if (start < 0) {
    return fail(EINVAL);
  }
  const Scratch buffer(std::min(size, wire::kMostData));
  if (!buffer) {
    return fail(ENOMEM);
  }
  off_t done = 0;
  ssize_t put = 0;
  for (bool goes_on = true; goes_on; goes_on = goes_on && size != 0) {
    const ssize_t got = pread(source, buffer.as<char>(), std::min(size, buffer.room().size()), start + done);
    const auto count = static_cast<std::size_t>(got);
    put = got;
    if (got > 0) {
      put = goal_offset != nullptr ? pwrite(goal, buffer.as<char>(), count, *goal_offset + done)
                                   : write(goal, buffer.as<char>(), count);
    }
    goes_on = put > 0 && put == got;
    done += std::max(put, 0L);
    size -= goes_on ? count : 0;
  }
  if (done == 0) {
    return put < 0 && errno == EISDIR ? fail(EINVAL) : put;
  }
  source_offset != nullptr ? * source_offset += done : lseek(source, start + done, SEEK_SET);
  if (goal_offset != nullptr) {
    *goal_offset += done;
  }
  return done;
}

}  // namespace

HITHER_HOOK(ssize_t, sendfile, int goal, int source, off_t* offset, size_t size) {
  if (!look_up(source).is_remote() && !look_up(goal).is_remote()) {
    return HITHER_REAL(sendfile)(goal, source, offset, size);
  }
  return copy_by_hand(source, offset, goal, nullptr, size);
}
HITHER_ALIASES(sendfile, sendfile64);

HITHER_HOOK(ssize_t, copy_file_range, int source, off_t* source_offset, int goal, off_t* goal_offset,
            size_t size, unsigned flags) {
  const Entry from = look_up(source);
  const Entry to = look_up(goal);
  if (!from.is_remote() && !to.is_remote()) {
    return HITHER_REAL(copy_file_range)(source, source_offset, goal, goal_offset, size, flags);
  }
  if (flags != 0 || (source_offset != nullptr && *source_offset < 0) ||
      (goal_offset != nullptr && *goal_offset < 0)) {
    return fail(EINVAL);
  }
  if (!from.is_remote() || !to.is_remote() || &from.mount() != &to.mount()) {
    return fail(EXDEV);
  }
  // The agent does not know where an exposed descriptor stands.
  const auto offset_of = [](int descriptor, Entry entry, const off_t* given) -> off_t {
    const off_t own = entry.is_exposed() ? kernel(SYS_lseek, descriptor, 0L, SEEK_CUR) : wire::kAtOffset;
    return given != nullptr ? *given : own;
  };
  const long copied = send(from, {.verb = Verb::kCopy,
                                  .offset = offset_of(source, from, source_offset),
                                  .other_offset = offset_of(goal, to, goal_offset),
                                  .length = size,
                                  .other = to.place()});
  if (copied < 0) {
    return errno == EOPNOTSUPP ? copy_by_hand(source, source_offset, goal, goal_offset, size) : -1;
  }
  const auto advance = [copied](int descriptor, Entry entry, off_t* given) {
    if (given != nullptr) {
      *given += copied;
    } else if (entry.is_exposed()) {
      kernel(SYS_lseek, descriptor, copied, SEEK_CUR);
    }
  };
  advance(source, from, source_offset);
  advance(goal, to, goal_offset);
  return copied;
}

HITHER_HOOK(ssize_t, splice, int source, off_t* source_offset, int goal, off_t* goal_offset, size_t size,
            unsigned flags) {
  if (!expose(source) || !expose(goal)) {
    return -1;
  }
  const ssize_t moved = HITHER_REAL(splice)(source, source_offset, goal, goal_offset, size, flags);
  return moved > 0 && peek(goal).kind() == Kind::kSyncWriter && fsync(goal) != 0 ? -1 : moved;
}

}  // namespace hither::preload
