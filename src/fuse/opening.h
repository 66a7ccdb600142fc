#pragma once

#include <fcntl.h>
#include <fuse_lowlevel.h>

#include "fuse/kernel_cache.h"

namespace hither::fuse {

/// The top bit of a kernel file handle says that its reads and writes bypass the page cache.
inline constexpr std::uint64_t kDirectHandle = std::uint64_t{1} << 63U;

inline client::HandleId handle_of(const fuse_file_info* file) {
  return client::HandleId{file->fh & ~kDirectHandle};
}

/// Tells the kernel how to treat a file that has just been opened.
inline void describe_opening(KernelCache& kernel, InodeId inode, client::HandleId handle,
                             fuse_file_info& file) {
  const KernelCache::Pages pages = kernel.opened(inode);
  // Through the page cache, an append goes to the end that the kernel remembers, and is split at pages. A
  // descriptor that only writes saves a copy, and has no use for the cache unless others are using it.
  const int access = file.flags & O_ACCMODE;
  const bool direct =
      (access != O_RDONLY && (file.flags & O_APPEND) != 0) || (access == O_WRONLY && !pages.cached);
  file.direct_io = direct ? 1 : 0;
  file.keep_cache = pages.stale ? 0 : 1;
  file.fh = std::to_underlying(handle) | (direct ? kDirectHandle : 0);
}

}  // namespace hither::fuse
