// Reading, writing, seeking, syncing and mapping.
#include <aio.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "preload/dial.h"
#include "preload/hook.h"
#include "preload/table.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
extern "C" [[noreturn]] void __chk_fail();

namespace hither::preload {
namespace {

/// The most that Linux moves in one call.
constexpr std::size_t kMostMoved = 0x7ffff000;

/// Repeats `step`, which is given what is done and the next size, until it falls short.
ssize_t in_steps(std::size_t size, Callback<long(std::size_t, std::size_t)> step) {
  size = std::min(size, kMostMoved);
  std::size_t done = 0;
  do {
    const std::size_t wanted = std::min(size - done, wire::kMostData);
    const long moved = step(done, wanted);
    if (moved < 0) {
      return done == 0 ? -1 : static_cast<ssize_t>(done);
    }
    done += static_cast<std::size_t>(moved);
    size = static_cast<std::size_t>(moved) < wanted ? done : size;
  } while (done < size);
  return static_cast<ssize_t>(done);
}

off_t advanced(off_t offset, std::size_t done) {
  return offset == wire::kAtOffset ? offset : offset + static_cast<off_t>(done);
}

bool overflows(off_t offset, std::size_t size) {
  return __builtin_add_overflow(offset, std::min(size, kMostMoved), &offset);
}

ssize_t read_served(Entry entry, void* into, std::size_t size, off_t offset) {
  return overflows(offset, size) ? fail(EINVAL) : in_steps(size, [&](std::size_t done, std::size_t wanted) {
    Ask ask{.head = {.verb = Verb::kRead, .offset = advanced(offset, done), .length = wanted},
            .room = {static_cast<char*>(into) + done, wanted}};
    return send(entry, ask) < 0 ? -1L : long{ask.reply.data_length};
  });
}

ssize_t write_served(Entry entry, const void* bytes, std::size_t size, off_t offset,
                     std::uint32_t flags = 0) {
  return overflows(offset, size) ? fail(EINVAL) : in_steps(size, [&](std::size_t done, std::size_t wanted) {
    Ask ask{.head = {.verb = Verb::kWrite, .flags = flags, .offset = advanced(offset, done)},
            .data = {static_cast<const char*>(bytes) + done, wanted}};
    return send(entry, ask);
  });
}

/// Joins the parts, so that an append stays in one piece.
ssize_t move_parts(Entry entry, std::span<const iovec> parts, off_t offset, int flags, bool writes) {
  std::size_t size = 0;
  for (const iovec& part : parts.first(parts.size() <= IOV_MAX ? parts.size() : 0)) {
    size += std::min(part.iov_len, kMostMoved - size);
  }
  const Scratch joined(size);
  if (parts.size() > IOV_MAX || offset < wire::kAtOffset || !joined) {
    return fail(joined ? EINVAL : ENOMEM);
  }
  const auto copy = [&](std::size_t total) {
    std::size_t done = 0;
    for (const iovec& part : parts) {
      const std::size_t count = std::min(part.iov_len, total - done);
      char* at = joined.as<char>() + done;
      writes ? std::memcpy(at, part.iov_base, count) : std::memcpy(part.iov_base, at, count);
      done += count;
    }
  };
  if (writes) {
    copy(size);
    return write_served(
        entry, joined.as<char>(), size, offset,
        ((flags & RWF_APPEND) != 0 ? O_APPEND : 0U) | ((flags & (RWF_DSYNC | RWF_SYNC)) != 0 ? O_DSYNC : 0U));
  }
  const ssize_t got = read_served(entry, joined.as<char>(), size, offset);
  copy(static_cast<std::size_t>(std::max(got, 0L)));
  return got;
}

template <typename Served, typename Real>
ssize_t reading(int descriptor, const Served& served, const Real& real) {
  const Entry entry = look_up(descriptor);
  if (entry.is_served()) {
    return served(entry);
  }
  return !entry.is_exposed() || refresh(descriptor, entry) ? real() : -1;
}

template <typename Served, typename Real>
ssize_t writing(int descriptor, off_t offset, const Served& served, const Real& real, bool syncs = false) {
  const Entry entry = look_up(descriptor);
  if (entry.is_served()) {
    return served(entry);
  }
  if (entry.kind() != Kind::kSyncWriter && !(syncs && entry.is_exposed())) {
    return entry.is_own() ? fail(EBADF) : real();
  }
  // Other processes may move a shared offset too, which only widens the range.
  const auto position = [&](off_t moved) {
    return offset == wire::kAtOffset ? kernel(SYS_lseek, descriptor, 0, SEEK_CUR) : offset + moved;
  };
  const off_t begin = position(0);
  const ssize_t put = real();
  return put > 0 && send(entry, {.verb = Verb::kWritten,
                                 .flags = syncs ? O_DSYNC : 0U,
                                 .offset = begin,
                                 .other_offset = std::max(position(put), begin + put)}) < 0
             ? -1
             : put;
}

std::span<const iovec> parts_of(const iovec* parts, int count) {
  return {parts, static_cast<unsigned>(count)};
}

/// It starts no agent.
int sync_volumes(bool only_mapped) {
  int result = 0;
  for (Mount& mount : mounts()) {
    Ask ask{.head = {.verb = Verb::kSyncAll}};
    if ((only_mapped ? mount.is_mapped.load() : mount.bulletin != nullptr || is_running(mount)) &&
        send(mount, ask) < 0) {
      result = -1;
    }
  }
  return result;
}

int allocate(Entry entry, int mode, off_t offset, off_t length) {
  return narrow(send(entry, {.verb = Verb::kAllocate,
                             .mode = static_cast<std::uint32_t>(mode),
                             .offset = offset,
                             .length = static_cast<std::uint64_t>(length)}));
}

}  // namespace

HITHER_HOOK(ssize_t, read, int descriptor, void* into, size_t size) {
  return reading(
      descriptor, [&](Entry entry) { return read_served(entry, into, size, wire::kAtOffset); },
      [&] { return peek(descriptor).is_own() ? fail(EBADF) : HITHER_REAL(read)(descriptor, into, size); });
}
HITHER_ALIASES(read, __read);

HITHER_HOOK(ssize_t, pread, int descriptor, void* into, size_t size, off_t offset) {
  return reading(
      descriptor,
      [&](Entry entry) { return offset < 0 ? fail(EINVAL) : read_served(entry, into, size, offset); },
      [&] { return HITHER_REAL(pread)(descriptor, into, size, offset); });
}
HITHER_ALIASES(pread, pread64, __pread64);

HITHER_HOOK(ssize_t, __read_chk, int descriptor, void* into, size_t size, size_t room) {
  return size <= room ? hook::read(descriptor, into, size) : (__chk_fail(), -1);
}

HITHER_HOOK(ssize_t, __pread_chk, int descriptor, void* into, size_t size, off_t offset, size_t room) {
  return size <= room ? hook::pread(descriptor, into, size, offset) : (__chk_fail(), -1);
}
HITHER_ALIASES(__pread_chk, __pread64_chk);

HITHER_HOOK(ssize_t, readv, int descriptor, const iovec* parts, int count) {
  return reading(
      descriptor,
      [&](Entry entry) { return move_parts(entry, parts_of(parts, count), wire::kAtOffset, 0, false); },
      [&] { return HITHER_REAL(readv)(descriptor, parts, count); });
}

HITHER_HOOK(ssize_t, preadv2, int descriptor, const iovec* parts, int count, off_t offset, int flags) {
  return reading(
      descriptor,
      [&](Entry entry) { return move_parts(entry, parts_of(parts, count), offset, flags, false); },
      [&] { return HITHER_REAL(preadv2)(descriptor, parts, count, offset, flags); });
}
HITHER_ALIASES(preadv2, preadv64v2);

HITHER_HOOK(ssize_t, preadv, int descriptor, const iovec* parts, int count, off_t offset) {
  return offset < 0 || !look_up(descriptor).is_remote()
             ? HITHER_REAL(preadv)(descriptor, parts, count, offset)
             : hook::preadv2(descriptor, parts, count, offset, 0);
}
HITHER_ALIASES(preadv, preadv64);

HITHER_HOOK(ssize_t, write, int descriptor, const void* bytes, size_t size) {
  return writing(
      descriptor, wire::kAtOffset,
      [&](Entry entry) { return write_served(entry, bytes, size, wire::kAtOffset); },
      [&] { return HITHER_REAL(write)(descriptor, bytes, size); });
}
HITHER_ALIASES(write, __write);

HITHER_HOOK(ssize_t, pwrite, int descriptor, const void* bytes, size_t size, off_t offset) {
  return writing(
      descriptor, offset,
      [&](Entry entry) { return offset < 0 ? fail(EINVAL) : write_served(entry, bytes, size, offset); },
      [&] { return HITHER_REAL(pwrite)(descriptor, bytes, size, offset); });
}
HITHER_ALIASES(pwrite, pwrite64, __pwrite64);

HITHER_HOOK(ssize_t, writev, int descriptor, const iovec* parts, int count) {
  return writing(
      descriptor, wire::kAtOffset,
      [&](Entry entry) { return move_parts(entry, parts_of(parts, count), wire::kAtOffset, 0, true); },
      [&] { return HITHER_REAL(writev)(descriptor, parts, count); });
}

HITHER_HOOK(ssize_t, pwritev2, int descriptor, const iovec* parts, int count, off_t offset, int flags) {
  return writing(
      descriptor, offset,
      [&](Entry entry) { return move_parts(entry, parts_of(parts, count), offset, flags, true); },
      [&] { return HITHER_REAL(pwritev2)(descriptor, parts, count, offset, flags); },
      (flags & (RWF_DSYNC | RWF_SYNC)) != 0);
}
HITHER_ALIASES(pwritev2, pwritev64v2);

HITHER_HOOK(ssize_t, pwritev, int descriptor, const iovec* parts, int count, off_t offset) {
  return offset < 0 || !look_up(descriptor).is_remote()
             ? HITHER_REAL(pwritev)(descriptor, parts, count, offset)
             : hook::pwritev2(descriptor, parts, count, offset, 0);
}
HITHER_ALIASES(pwritev, pwritev64);

HITHER_HOOK(off_t, lseek, int descriptor, off_t offset, int whence) {
  return reading(
      descriptor,
      [&](Entry entry) {
        return send(entry,
                    {.verb = Verb::kSeek, .flags = static_cast<std::uint32_t>(whence), .offset = offset});
      },
      [&] { return HITHER_REAL(lseek)(descriptor, offset, whence); });
}
HITHER_ALIASES(lseek, lseek64, __lseek, llseek);

HITHER_HOOK(int, fallocate, int descriptor, int mode, off_t offset, off_t length) {
  const Entry entry = look_up(descriptor);
  return entry.is_remote() ? allocate(entry, mode, offset, length)
                           : HITHER_REAL(fallocate)(descriptor, mode, offset, length);
}
HITHER_ALIASES(fallocate, fallocate64);

HITHER_HOOK(int, posix_fallocate, int descriptor, off_t offset, off_t length) {
  const Entry entry = look_up(descriptor);
  if (!entry.is_remote()) {
    return HITHER_REAL(posix_fallocate)(descriptor, offset, length);
  }
  const KeptErrno kept;
  return allocate(entry, 0, offset, length) == 0 ? 0 : errno;
}
HITHER_ALIASES(posix_fallocate, posix_fallocate64);

HITHER_HOOK(int, fsync, int descriptor) {
  const Entry entry = look_up(descriptor);
  return entry.is_remote() ? narrow(send(entry, {.verb = Verb::kSync})) : HITHER_REAL(fsync)(descriptor);
}

HITHER_HOOK(int, fdatasync, int descriptor) {
  return look_up(descriptor).is_remote() ? hook::fsync(descriptor) : HITHER_REAL(fdatasync)(descriptor);
}

/// libc would sync the local copy, and report success.
HITHER_HOOK(int, aio_fsync, int operation, aiocb* request) {
  return look_up(request->aio_fildes).is_remote() ? fail(EINVAL) : HITHER_REAL(aio_fsync)(operation, request);
}
HITHER_ALIASES(aio_fsync, aio_fsync64);

HITHER_HOOK(int, syncfs, int descriptor) {
  const Entry entry = look_up(descriptor);
  return entry.is_remote() ? narrow(send(entry, {.verb = Verb::kSyncAll})) : HITHER_REAL(syncfs)(descriptor);
}

HITHER_HOOK(void, sync) {
  sync_volumes(false);
  HITHER_REAL(sync)();
}

HITHER_HOOK(void*, mmap, void* start, size_t size, int protection, int flags, int descriptor, off_t offset) {
  if ((flags & MAP_ANONYMOUS) == 0 && look_up(descriptor).is_remote()) {
    const bool is_shared = (flags & MAP_TYPE) != MAP_PRIVATE;
    if (!expose(descriptor, is_shared)) {
      return MAP_FAILED;
    }
    if (const Entry entry = look_up(descriptor); is_shared && entry.kind() >= Kind::kWriter) {
      entry.mount().is_mapped = true;
    }
  }
  return HITHER_REAL(mmap)(start, size, protection, flags, descriptor, offset);
}
HITHER_ALIASES(mmap, mmap64);

/// Which file an address shows is not known, so this syncs each volume that has been mapped.
HITHER_HOOK(int, msync, void* start, size_t size, int flags) {
  const int result = HITHER_REAL(msync)(start, size, flags);
  return result == 0 && (flags & MS_SYNC) != 0 ? sync_volumes(true) : result;
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
