#include "fuse/operation_name.h"

#include <linux/fuse.h>

#include <algorithm>
#include <array>
#include <utility>

namespace hither::fuse {
namespace {

using Named = std::pair<fuse_opcode, std::string_view>;

constexpr auto kNames = std::to_array<Named>({{FUSE_LOOKUP, "lookup"},
                                              {FUSE_GETATTR, "getattr"},
                                              {FUSE_SETATTR, "setattr"},
                                              {FUSE_READLINK, "readlink"},
                                              {FUSE_SYMLINK, "symlink"},
                                              {FUSE_MKNOD, "mknod"},
                                              {FUSE_MKDIR, "mkdir"},
                                              {FUSE_UNLINK, "unlink"},
                                              {FUSE_RMDIR, "rmdir"},
                                              {FUSE_RENAME, "rename"},
                                              {FUSE_RENAME2, "rename"},
                                              {FUSE_LINK, "link"},
                                              {FUSE_OPEN, "open"},
                                              {FUSE_CREATE, "create"},
                                              {FUSE_READ, "read"},
                                              {FUSE_WRITE, "write"},
                                              {FUSE_FLUSH, "flush"},
                                              {FUSE_RELEASE, "release"},
                                              {FUSE_FSYNC, "fsync"},
                                              {FUSE_FSYNCDIR, "fsync"},
                                              {FUSE_STATFS, "statfs"},
                                              {FUSE_SETXATTR, "setxattr"},
                                              {FUSE_GETXATTR, "getxattr"},
                                              {FUSE_LISTXATTR, "listxattr"},
                                              {FUSE_REMOVEXATTR, "removexattr"},
                                              {FUSE_OPENDIR, "opendir"},
                                              {FUSE_READDIR, "readdir"},
                                              {FUSE_READDIRPLUS, "readdir"},
                                              {FUSE_GETLK, "lock"},
                                              {FUSE_SETLK, "lock"},
                                              {FUSE_SETLKW, "lock"},
                                              {FUSE_FALLOCATE, "fallocate"},
                                              {FUSE_LSEEK, "lseek"},
                                              {FUSE_COPY_FILE_RANGE, "copy"}});

}  // namespace

std::string_view operation_name(const void* request) {
  const auto* found =
      std::ranges::find(kNames, static_cast<const fuse_in_header*>(request)->opcode, &Named::first);
  return found == kNames.end() ? std::string_view() : found->second;
}

}  // namespace hither::fuse
