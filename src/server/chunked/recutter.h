#pragma once

#include <vector>

#include "chunk/compression.h"
#include "fs/manifest.h"
#include "server/chunked/chunk_store.h"

/// Joins the crumbs that many small writes leave in a file, so that reading it does not slow with age.
/// The bytes stay the same, so the work needs no lease. Only the swap does, since the crumbs then are
/// garbage.
namespace hither::server {

/// Neighbouring small extents that are worth joining.
using Crumbs = std::vector<fs::Extent>;

/// Only rows of many small extents count, which bounds how many bytes each write can cause to be rewritten.
std::vector<Crumbs> find_crumbs(std::span<const fs::Extent> extents);

struct Recut {
  struct Replacement {
    Crumbs before;
    fs::Extent after;
  };
  std::vector<Replacement> replacements;
  Pack pack;
};

/// Reads the crumbs, and stores them again in a few large chunks.
Result<Recut> recut(ChunkStore& chunks, std::vector<Crumbs> rows, chunk::Compression compression);

}  // namespace hither::server
