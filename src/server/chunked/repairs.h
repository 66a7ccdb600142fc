#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/ids.h"
#include "fs/amount.h"

namespace hither::server {

/// What to add to counts that a check found wrong. Every change to a count is a sum too, so these hold
/// whatever has been committed since the check.
struct Repairs {
  struct Inode {
    InodeId id{};
    std::int64_t links = 0;
    std::int64_t entries = 0;
    std::int64_t allocated = 0;
    std::int64_t snapshots = 0;
  };

  /// A row of the index of names, to be made to agree with the directory as it is by then.
  struct Name {
    InodeId file{};
    InodeId directory{};
    std::string name;
  };

  std::vector<Inode> inodes;
  std::vector<Name> names;
  std::vector<std::pair<std::string, std::int64_t>> references;  ///< By digest.
  std::vector<std::pair<std::string, std::uint64_t>> needed_at;  ///< By digest: a snapshot's version.
  std::vector<std::pair<std::string, std::int64_t>> dead_bytes;  ///< By object.
  std::vector<std::string> disputes;                             ///< The digests of those to dismiss.
  std::vector<std::pair<QuotaId, fs::Amount>> usage;
  std::int64_t stored_bytes = 0;
  std::int64_t history_bytes = 0;
};

}  // namespace hither::server
