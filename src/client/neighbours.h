#pragma once

#include <vector>

#include "base/bytes.h"
#include "client/node_cache.h"

namespace hither::client {

/// Guesses which small files will be read after one that missed the caches: those nearest to it in the
/// tree. It guesses more while its guesses are used, and less when they are not. Not thread-safe.
class Neighbours {
 public:
  /// Counts a read of the file.
  void note_read(Node& file);

  /// What to fetch along with the file, at most `reach` bytes.
  std::vector<fs::Extent> guess(NodeCache& nodes, InodeId file, std::uint64_t reach);

 private:
  std::uint64_t budget_ = 8 * kMiB;
  std::uint64_t guessed_ = 0;  // Files, in the last guess.
  std::uint64_t used_ = 0;     // Files, since then.
};

}  // namespace hither::client
