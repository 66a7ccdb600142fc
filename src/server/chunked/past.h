#pragma once

#include "server/chunked/tree.h"

namespace hither::server {

/// The tree as it was at one version, which must be kept meanwhile. It may live on any one thread. A read
/// that fails finds nothing, so ask `records.health()` before acting on what was found.
struct Past {
  Past(kv::Store& store, ChunkStore& chunks, kv::Version version)
      : records(Records::as_of(store, version)), index(records, chunks), tree(records, index) {}

  Records records;
  ChunkIndex index;
  Tree tree;
};

}  // namespace hither::server
