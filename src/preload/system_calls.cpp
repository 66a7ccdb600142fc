// syscall(), which runtimes use for the calls that libc once lacked. Those about files go to their hooks.
#include <dirent.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/statfs.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/xattr.h>
#include <utime.h>

#include <cstdarg>
#include <cstdio>
#include <utility>

#include "preload/open_calls.h"

namespace hither::preload {
namespace {

using Arguments = std::array<long, 6>;

/// Newer than the headers, and the same on every architecture.
constexpr long kFchmodat2 = 452;

template <typename Return, typename... Parameters>
long call(Return (*function)(Parameters...), const Arguments& arguments) {
  return [&]<std::size_t... kIndex>(std::index_sequence<kIndex...>) {
    return convert<long>(function(convert<Parameters>(arguments[kIndex])...));
  }(std::index_sequence_for<Parameters...>());
}

long pass_on(long number, const Arguments& given) {
  return real_syscall()(number, given[0], given[1], given[2], given[3], given[4], given[5]);
}

long get_working_folder(char* into, std::size_t room) {
  if (into == nullptr || room == 0) {
    return fail(room == 0 ? ERANGE : EFAULT);
  }
  return getcwd(into, room) != nullptr ? static_cast<long>(std::strlen(into)) + 1 : -1;
}

long set_times(int folder, const char* path, const timespec* times, int flags) {
  return path == nullptr && flags == 0 ? futimens(folder, times) : utimensat(folder, path, times, flags);
}

/// Its ways of resolving are not offered in a volume. Programs then fall back on openat.
long open_with_rules(const Arguments& given) {
  return route(
      {narrow(given[0]), convert<const char*>(given[1])},
      [&](int, const char*) { return pass_on(SYS_openat2, given); }, [] { return fail(ENOSYS); });
}

// clang-format off
long dispatch(long number, const Arguments& given) {
  const int first = narrow(given[0]);
  const auto* path = convert<const char*>(given[1]);
  const auto* parts = convert<const iovec*>(given[1]);
  switch (number) {
    case SYS_openat: return call(open_at, given);
    case SYS_openat2: return open_with_rules(given);
    case SYS_close: return call(close, given);
    case SYS_close_range: return call(close_range, given);
    case SYS_dup: return call(dup, given);
    case SYS_dup3: return call(dup3, given);
    case SYS_fcntl: return fcntl(first, narrow(given[1]), given[2]);
    case SYS_ioctl: return ioctl(first, static_cast<unsigned>(given[1]), given[2]);
    case SYS_flock: return call(flock, given);
    case SYS_sendmsg: return call(sendmsg, given);
    case SYS_recvmsg: return call(recvmsg, given);
    case SYS_read: return call(read, given);
    case SYS_write: return call(write, given);
    case SYS_pread64: return call(pread, given);
    case SYS_pwrite64: return call(pwrite, given);
    case SYS_readv: return call(readv, given);
    case SYS_writev: return call(writev, given);
    case SYS_preadv: return call(preadv, given);
    case SYS_pwritev: return call(pwritev, given);
    case SYS_preadv2: return preadv2(first, parts, narrow(given[2]), given[3], narrow(given[5]));
    case SYS_pwritev2: return pwritev2(first, parts, narrow(given[2]), given[3], narrow(given[5]));
    case SYS_lseek: return call(lseek, given);
    case SYS_fallocate: return call(fallocate, given);
    case SYS_fsync: return call(fsync, given);
    case SYS_fdatasync: return call(fdatasync, given);
    case SYS_syncfs: return call(syncfs, given);
    case SYS_mmap: return call(mmap, given);
    case SYS_msync: return call(msync, given);
    case SYS_sendfile: return call(sendfile, given);
    case SYS_copy_file_range: return call(copy_file_range, given);
    case SYS_splice: return call(splice, given);
    case SYS_getdents64: return call(getdents64, given);
    case SYS_mkdirat: return call(mkdirat, given);
    case SYS_mknodat: return call(mknodat, given);
    case SYS_symlinkat: return call(symlinkat, given);
    case SYS_linkat: return call(linkat, given);
    case SYS_renameat: return call(renameat, given);
    case SYS_renameat2: return call(renameat2, given);
    case SYS_unlinkat: return call(unlinkat, given);
    case SYS_readlinkat: return call(readlinkat, given);
    case SYS_getcwd: return call(get_working_folder, given);
    case SYS_chdir: return call(chdir, given);
    case SYS_fchdir: return call(fchdir, given);
    case SYS_fstat: return call(fstat, given);
    case SYS_newfstatat: return call(fstatat, given);
    case SYS_statx: return call(statx, given);
    case SYS_statfs: return call(statfs, given);
    case SYS_fstatfs: return call(fstatfs, given);
    case SYS_faccessat: return faccessat(first, path, narrow(given[2]), 0);
    case SYS_faccessat2: return call(faccessat, given);
    case SYS_fchmod: return call(fchmod, given);
    case SYS_fchmodat: return fchmodat(first, path, static_cast<mode_t>(given[2]), 0);
    case kFchmodat2: return (given[3] & AT_EMPTY_PATH) != 0 && !look_up(first).is_remote()
                                ? pass_on(number, given) : call(fchmodat, given);
    case SYS_fchown: return call(fchown, given);
    case SYS_fchownat: return call(fchownat, given);
    case SYS_truncate: return call(truncate, given);
    case SYS_ftruncate: return call(ftruncate, given);
    case SYS_utimensat: return call(set_times, given);
    case SYS_getxattr: return call(getxattr, given);
    case SYS_lgetxattr: return call(lgetxattr, given);
    case SYS_fgetxattr: return call(fgetxattr, given);
    case SYS_listxattr: return call(listxattr, given);
    case SYS_llistxattr: return call(llistxattr, given);
    case SYS_flistxattr: return call(flistxattr, given);
    case SYS_setxattr: return call(setxattr, given);
    case SYS_lsetxattr: return call(lsetxattr, given);
    case SYS_fsetxattr: return call(fsetxattr, given);
    case SYS_removexattr: return call(removexattr, given);
    case SYS_lremovexattr: return call(lremovexattr, given);
    case SYS_fremovexattr: return call(fremovexattr, given);
    case SYS_umask: return call(umask, given);
    case SYS_execve: return call(execve, given);
    case SYS_execveat: return call(execveat, given);
    case SYS_io_uring_setup: return fail(ENOSYS);  // Its requests would pass every hook by.
#ifdef SYS_open
    case SYS_open: return call(open_at, {AT_FDCWD, given[0], given[1], given[2]});
    case SYS_creat: return call(creat, given);
    case SYS_dup2: return call(dup2, given);
    case SYS_mkdir: return call(mkdir, given);
    case SYS_mknod: return call(mknod, given);
    case SYS_symlink: return call(symlink, given);
    case SYS_link: return call(link, given);
    case SYS_rename: return call(rename, given);
    case SYS_unlink: return call(unlink, given);
    case SYS_rmdir: return call(rmdir, given);
    case SYS_readlink: return call(readlink, given);
    case SYS_stat: return call(stat, given);
    case SYS_lstat: return call(lstat, given);
    case SYS_access: return call(access, given);
    case SYS_chmod: return call(chmod, given);
    case SYS_chown: return call(chown, given);
    case SYS_lchown: return call(lchown, given);
    case SYS_utime: return call(utime, given);
    case SYS_utimes: return call(utimes, given);
    case SYS_futimesat: return call(futimesat, given);
#endif
    default: return pass_on(number, given);
  }
}
// clang-format on

}  // namespace

HITHER_HOOK(long, syscall, long number, ...) {
  Arguments given{};
  va_list rest;
  va_start(rest, number);
  for (long& argument : given) {
    argument = va_arg(rest, long);
  }
  va_end(rest);
  return mounts().empty() ? pass_on(number, given) : dispatch(number, given);
}

}  // namespace hither::preload
