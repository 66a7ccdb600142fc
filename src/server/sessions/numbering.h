#pragma once

#include "base/ids.h"
#include "base/result.h"
#include "proto/records.pb.h"

namespace hither::server {

/// ENOSPC once a volume has used all of them.
Result<std::uint64_t> take_inode_range(proto::Volume& volume);

/// For an inode that the server makes.
Result<InodeId> take_inode_number(proto::Volume& volume);

}  // namespace hither::server
