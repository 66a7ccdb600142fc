#pragma once

#include "proto/wire.pb.h"
#include "server/sessions/records.h"

namespace hither::server {

/// Prefetches the entries, manifests and chunk locations that applying the batch will read, so that a remote
/// store costs it two round trips and not three for each file.
void prefetch_for(const proto::Commit& batch, Records& records);

}  // namespace hither::server
