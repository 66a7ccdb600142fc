// The calls that ask about a file or its file system.
#include <linux/magic.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>

#include "preload/route.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
namespace hither::preload {
namespace {

constexpr int kStatFlags = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

Target target_of(int descriptor) { return {descriptor < 0 ? -1 : descriptor, "", Follow::kYes, true}; }

struct statx to_statx(const struct stat& plain, dev_t device) {
  const auto stamp = [](const timespec& time) {
    return statx_timestamp{.tv_sec = time.tv_sec, .tv_nsec = static_cast<std::uint32_t>(time.tv_nsec)};
  };
  return {.stx_mask = STATX_BASIC_STATS,
          .stx_blksize = static_cast<std::uint32_t>(plain.st_blksize),
          .stx_nlink = static_cast<std::uint32_t>(plain.st_nlink),
          .stx_uid = plain.st_uid,
          .stx_gid = plain.st_gid,
          .stx_mode = static_cast<std::uint16_t>(plain.st_mode),
          .stx_ino = plain.st_ino,
          .stx_size = static_cast<std::uint64_t>(plain.st_size),
          .stx_blocks = static_cast<std::uint64_t>(plain.st_blocks),
          .stx_atime = stamp(plain.st_atim),
          .stx_ctime = stamp(plain.st_ctim),
          .stx_mtime = stamp(plain.st_mtim),
          .stx_rdev_major = major(plain.st_rdev),
          .stx_rdev_minor = minor(plain.st_rdev),
          .stx_dev_major = major(device),
          .stx_dev_minor = minor(device)};
}

int get_status(const Target& target, struct stat* status, LocalCall local) {
  Ask ask{.head = {.verb = Verb::kStat}, .room = {reinterpret_cast<char*>(status), sizeof *status}};
  const long result = route(target, ask, local);
  if (ask.mount != nullptr && result == 0) {
    status->st_dev = ask.mount->device;
  }
  return narrow(result);
}

int get_space(const Target& target, struct statvfs* space, LocalCall local) {
  Ask ask{.head = {.verb = Verb::kSpace}, .room = {reinterpret_cast<char*>(space), sizeof *space}};
  return narrow(route(target, ask, local));
}

/// It passes for FUSE, so that programs know not to count on inotify.
int get_file_system(const Target& target, struct statfs* into, LocalCall local) {
  struct statvfs space{};
  Ask ask{.head = {.verb = Verb::kSpace}, .room = room_of(space)};
  const long result = route(target, ask, local);
  if (ask.mount != nullptr && result == 0) {
    *into = {.f_type = FUSE_SUPER_MAGIC,
             .f_bsize = static_cast<long>(space.f_bsize),
             .f_blocks = space.f_blocks,
             .f_bfree = space.f_bfree,
             .f_bavail = space.f_bavail,
             .f_files = space.f_files,
             .f_ffree = space.f_ffree,
             .f_namelen = static_cast<long>(space.f_namemax),
             .f_frsize = static_cast<long>(space.f_frsize),
             .f_flags = static_cast<long>(space.f_flag)};
  }
  return narrow(result);
}

}  // namespace

HITHER_HOOK(int, fstatat, int folder, const char* path, struct stat* status, int flags) {
  const auto local = [&](int at, const char* rest) { return HITHER_REAL(fstatat)(at, rest, status, flags); };
  return (flags & ~kStatFlags) != 0 ? local(folder, path)
                                    : get_status(Target::at(folder, path, flags), status, local);
}
HITHER_HOOK(int, stat, const char* path, struct stat* status) {
  return hook::fstatat(AT_FDCWD, path, status, 0);
}
HITHER_HOOK(int, lstat, const char* path, struct stat* status) {
  return hook::fstatat(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
}
HITHER_HOOK(int, fstat, int descriptor, struct stat* status) {
  const auto local = [&](int, const char*) { return HITHER_REAL(fstat)(descriptor, status); };
  const Entry entry = look_up(descriptor);
  if (entry.is_own()) {
    return fail(EBADF);
  }
  return entry.is_remote() ? get_status(target_of(descriptor), status, local) : local(descriptor, "");
}
HITHER_ALIASES(fstatat, fstatat64);
HITHER_ALIASES(stat, stat64);
HITHER_ALIASES(lstat, lstat64);
HITHER_ALIASES(fstat, fstat64);

// What programs call that were built before glibc 2.33.
HITHER_HOOK(int, __fxstatat, int /*version*/, int folder, const char* path, struct stat* status, int flags) {
  return hook::fstatat(folder, path, status, flags);
}
HITHER_HOOK(int, __xstat, int /*version*/, const char* path, struct stat* status) {
  return hook::stat(path, status);
}
HITHER_HOOK(int, __lxstat, int /*version*/, const char* path, struct stat* status) {
  return hook::lstat(path, status);
}
HITHER_HOOK(int, __fxstat, int /*version*/, int descriptor, struct stat* status) {
  return hook::fstat(descriptor, status);
}
HITHER_ALIASES(__fxstatat, __fxstatat64);
HITHER_ALIASES(__xstat, __xstat64);
HITHER_ALIASES(__lxstat, __lxstat64);
HITHER_ALIASES(__fxstat, __fxstat64);

HITHER_HOOK(int, statx, int folder, const char* path, int flags, unsigned mask, struct statx* status) {
  const auto local = [&](int at, const char* rest) {
    return HITHER_REAL(statx)(at, rest, flags, mask, status);
  };
  if ((flags & ~kStatFlags) != 0 || status == nullptr) {
    return local(folder, path);
  }
  struct stat plain{};
  Ask ask{.head = {.verb = Verb::kStat}, .room = room_of(plain)};
  const long result = route(Target::at(folder, path, flags), ask, local);
  if (ask.mount != nullptr && result == 0) {
    *status = to_statx(plain, ask.mount->device);
  }
  return narrow(result);
}

HITHER_HOOK(int, faccessat, int folder, const char* path, int rights, int flags) {
  Ask ask{.head = {.verb = Verb::kAccess,
                   .flags = static_cast<std::uint32_t>(flags),
                   .mode = static_cast<std::uint32_t>(rights)}};
  return narrow(route(Target::at(folder, path, flags), ask, [&](int at, const char* rest) {
    // The plain call, where it will do, because old sandboxes forbid faccessat2.
    return at == AT_FDCWD && flags == 0 ? HITHER_REAL(access)(rest, rights)
                                        : HITHER_REAL(faccessat)(at, rest, rights, flags);
  }));
}
HITHER_HOOK(int, access, const char* path, int rights) { return hook::faccessat(AT_FDCWD, path, rights, 0); }
HITHER_HOOK(int, euidaccess, const char* path, int rights) {
  Ask ask{.head = {.verb = Verb::kAccess, .flags = AT_EACCESS, .mode = static_cast<std::uint32_t>(rights)}};
  return narrow(route({.path = path}, ask,
                      [&](int, const char* rest) { return HITHER_REAL(euidaccess)(rest, rights); }));
}
HITHER_ALIASES(euidaccess, eaccess);

HITHER_HOOK(int, statvfs, const char* path, struct statvfs* space) {
  return get_space({.path = path}, space,
                   [&](int, const char* rest) { return HITHER_REAL(statvfs)(rest, space); });
}
HITHER_HOOK(int, fstatvfs, int descriptor, struct statvfs* space) {
  return get_space(target_of(descriptor), space,
                   [&](int, const char*) { return HITHER_REAL(fstatvfs)(descriptor, space); });
}
HITHER_HOOK(int, statfs, const char* path, struct statfs* into) {
  return get_file_system({.path = path}, into,
                         [&](int, const char* rest) { return HITHER_REAL(statfs)(rest, into); });
}
HITHER_HOOK(int, fstatfs, int descriptor, struct statfs* into) {
  return get_file_system(target_of(descriptor), into,
                         [&](int, const char*) { return HITHER_REAL(fstatfs)(descriptor, into); });
}
HITHER_ALIASES(statvfs, statvfs64);
HITHER_ALIASES(fstatvfs, fstatvfs64);
HITHER_ALIASES(statfs, statfs64, __statfs);
HITHER_ALIASES(fstatfs, fstatfs64);

/// A volume has Linux's usual limits, which is what libc answers for /proc.
HITHER_HOOK(long, pathconf, const char* path, int name) {
  const auto real = HITHER_REAL(pathconf);
  return route(
      {.path = path}, [&](int, const char* rest) { return real(rest, name); },
      [&] { return hook::access(path, F_OK) == 0 ? real("/proc", name) : -1; });
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
