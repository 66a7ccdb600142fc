#pragma once

#include "server/chunked/chunk_audit.h"

namespace hither::server {

/// Checks that all which each snapshot holds can still be read, and will be kept. `chunks` must have run.
Result<void> audit_snapshots(ChunkAudit& chunks, Findings& findings);

}  // namespace hither::server
