#pragma once

#include "proto/commands.pb.h"
#include "server/chunked/tree.h"

namespace hither::server {

/// Changes a folder's limits. With its first limit, or without its last, every inode below it that no inner
/// quota counts comes under another quota.
Result<void> set_quota(Tree& tree, InodeId folder, const proto::SetQuota& request);

/// The quotas that what is in a folder counts against, the nearest first.
void list_quotas(Tree& tree, InodeId folder, google::protobuf::RepeatedPtrField<proto::FolderQuota>& quotas);

}  // namespace hither::server
