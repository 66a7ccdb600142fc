// Closing, duplicating, controlling and locking descriptors.
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>

#include <cstdarg>

#include "preload/hook.h"
#include "preload/table.h"

namespace hither::preload {
namespace {

/// Runs a call that copies `source` to the number `wanted`, or to a free one if that is -1.
int duplicate(int source, int wanted, Callback<int()> call) {
  if (look_up(source).is_own()) {
    return fail(EBADF);
  }
  if (source == wanted) {
    return call();
  }
  if (peek(wanted).is_own() && !vacate(wanted)) {
    return fail(EBUSY);
  }
  const Entry replaced = peek(wanted);
  const bool is_for_stdio = wanted >= 0 && wanted <= STDERR_FILENO;
  if (is_for_stdio && look_up(source).kind() == Kind::kToken && !expose(source)) {
    return -1;
  }
  const Entry entry = look_up(source);
  const int copy = call();
  if (copy < 0) {
    return -1;
  }
  note_copy(source, copy, entry);
  if (const KeptErrno kept; replaced.is_remote()) {
    report_closed(replaced);
  }
  if (copy <= STDERR_FILENO && entry.kind() == Kind::kToken && !expose(copy)) {
    const KeptErrno kept;
    close(copy);
    return -1;
  }
  return copy;
}

int lock_range(int descriptor, Entry entry, int command, struct flock* range) {
  if (range == nullptr) {
    return fail(EFAULT);
  }
  const off_t offset = range->l_whence == SEEK_CUR ? lseek(descriptor, 0, SEEK_CUR) : 0;
  Ask ask{.head = {.verb = Verb::kLock, .flags = static_cast<std::uint32_t>(command), .offset = offset},
          .data = bytes_of(*range),
          .room = room_of(*range),
          .is_interruptible = command == F_SETLKW || command == F_OFD_SETLKW};
  return offset < 0 ? -1 : narrow(send(entry, ask));
}

int control(int descriptor, int command, void* argument) {
  const auto pass_on = [&] { return HITHER_REAL(fcntl)(descriptor, command, argument); };
  if (command == F_DUPFD || command == F_DUPFD_CLOEXEC) {
    return duplicate(descriptor, -1, pass_on);
  }
  const Entry entry = command == F_GETFD || command == F_SETFD ? peek(descriptor) : look_up(descriptor);
  if (!entry.is_remote()) {
    return entry.is_own() ? fail(EBADF) : pass_on();
  }
  const auto flags = static_cast<std::uint32_t>(reinterpret_cast<std::uintptr_t>(argument));
  switch (command) {
    case F_GETFL: {
      Ask ask{.head = {.verb = Verb::kGetFlags}};
      return narrow(send(entry, ask, wire::Start::kDescription));
    }
    case F_SETFL:
      if (send(entry, {.verb = Verb::kSetFlags, .flags = flags}) < 0) {
        return -1;
      }
      return entry.is_exposed()
                 ? narrow(kernel(SYS_fcntl, descriptor, command, flags & (O_APPEND | O_NONBLOCK)))
                 : 0;
    case F_GETLK:
    case F_SETLK:
    case F_SETLKW:
    case F_OFD_GETLK:
    case F_OFD_SETLK:
    case F_OFD_SETLKW:
      return lock_range(descriptor, entry, command, static_cast<struct flock*>(argument));
    case F_SETLEASE:
    case F_NOTIFY:
      return fail(EINVAL);
    default:
      return pass_on();
  }
}

int count_unread(int descriptor, int* count) {
  struct stat status{};
  const off_t offset = lseek(descriptor, 0, SEEK_CUR);
  if (offset < 0 || fstat(descriptor, &status) != 0) {
    return -1;
  }
  *count = narrow(std::min<off_t>(status.st_size - offset, INT_MAX));
  return S_ISREG(status.st_mode) ? 0 : fail(ENOTTY);
}

}  // namespace

HITHER_HOOK(int, close, int descriptor) {
  const Entry entry = descriptor <= STDERR_FILENO ? look_up(descriptor) : peek(descriptor);
  if (entry.is_own()) {
    return fail(EBADF);
  }
  // First, because another thread may be given the number at once.
  note(descriptor, Entry::local());
  const int result = HITHER_REAL(close)(descriptor);
  return result == 0 && !report_closed(entry) ? -1 : result;
}
HITHER_ALIASES(close, __close);

HITHER_HOOK(int, close_range, unsigned first, unsigned last, int flags) {
  const auto real = HITHER_REAL(close_range);
  if (flags != 0 && flags != CLOSE_RANGE_UNSHARE) {
    return real(first, last, flags);
  }
  const bool is_backwards = first > last;
  for (long next = first; next <= std::min<long>(last, highest_noted()); ++next) {
    const Entry entry = peek(narrow(next));
    if (!entry.is_remote() && !entry.is_own()) {
      continue;
    }
    if (next > first && real(first, static_cast<unsigned>(next - 1), flags) != 0) {
      return -1;
    }
    const KeptErrno kept;
    hook::close(narrow(next));
    first = static_cast<unsigned>(next + 1);
  }
  return first <= last || is_backwards ? real(first, last, flags) : 0;
}

HITHER_HOOK(void, closefrom, int first) {
  for (first = std::max(first, 0); first <= highest_noted(); ++first) {
    const KeptErrno kept;
    hook::close(first);
  }
  HITHER_REAL(closefrom)(first);
}

HITHER_HOOK(int, dup, int source) {
  return duplicate(source, -1, [&] { return HITHER_REAL(dup)(source); });
}

HITHER_HOOK(int, dup2, int source, int wanted) {
  return duplicate(source, wanted, [&] { return HITHER_REAL(dup2)(source, wanted); });
}
HITHER_ALIASES(dup2, __dup2);

HITHER_HOOK(int, dup3, int source, int wanted, int flags) {
  return duplicate(source, wanted, [&] { return HITHER_REAL(dup3)(source, wanted, flags); });
}

HITHER_HOOK(int, fcntl, int descriptor, int command, ...) {
  va_list rest;
  va_start(rest, command);
  void* argument = va_arg(rest, void*);
  va_end(rest);
  return control(descriptor, command, argument);
}
HITHER_ALIASES(fcntl, fcntl64, __fcntl);

HITHER_HOOK(int, flock, int descriptor, int operation) {
  const Entry entry = look_up(descriptor);
  Ask ask{.head = {.verb = Verb::kLockWhole, .flags = static_cast<std::uint32_t>(operation)},
          .is_interruptible = (operation & (LOCK_NB | LOCK_UN)) == 0};
  return entry.is_remote() ? narrow(send(entry, ask)) : HITHER_REAL(flock)(descriptor, operation);
}

HITHER_HOOK(int, lockf, int descriptor, int command, off_t length) {
  if (!look_up(descriptor).is_remote()) {
    return HITHER_REAL(lockf)(descriptor, command, length);
  }
  struct flock range{.l_type = F_WRLCK, .l_whence = SEEK_CUR, .l_len = length};
  switch (command) {
    case F_TEST:
      range.l_type = F_RDLCK;
      if (control(descriptor, F_GETLK, &range) != 0) {
        return -1;
      }
      return range.l_type == F_UNLCK ? 0 : fail(EACCES);
    case F_ULOCK:
      range.l_type = F_UNLCK;
      return control(descriptor, F_SETLK, &range);
    case F_LOCK:
    case F_TLOCK:
      return control(descriptor, command == F_LOCK ? F_SETLKW : F_SETLK, &range);
    default:
      return fail(EINVAL);
  }
}
HITHER_ALIASES(lockf, lockf64);

HITHER_HOOK(int, ioctl, int descriptor, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void* argument = va_arg(rest, void*);
  va_end(rest);
  const bool is_remote = look_up(descriptor).is_remote();
  if (request == FICLONE && is_remote != look_up(narrow(reinterpret_cast<long>(argument))).is_remote()) {
    return fail(EXDEV);
  }
  if (!is_remote || request == FIOCLEX || request == FIONCLEX || request == FIONBIO) {
    return HITHER_REAL(ioctl)(descriptor, request, argument);
  }
  if (request == FIONREAD) {
    return count_unread(descriptor, static_cast<int*>(argument));
  }
  return fail(request == FICLONE || request == FICLONERANGE || request == FS_IOC_FIEMAP ? EOPNOTSUPP
                                                                                        : ENOTTY);
}

}  // namespace hither::preload
