#pragma once

#include "server/chunked/differ.h"
#include "server/chunked/editor.h"

namespace hither::server {

/// Makes a folder of `trees.after` what it is in `trees.before`, and changes only what differs. A file keeps
/// its inode where it can, so that open descriptors see the result. Returns how many names it changed. After
/// a failure the caller must undo the changes. With `past`, it copies only what that shows.
Result<std::uint64_t> restore(const TwoTrees& trees, Editor& editor, InodeId folder, Reach* past);

}  // namespace hither::server
