#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/ids.h"

namespace hither::server {

/// What to add to counts that a check found wrong. Every change to a count is a sum too, so these hold
/// whatever has been committed since the check.
struct Repairs {
  struct Inode {
    InodeId id{};
    std::int64_t links = 0;
    std::int64_t entries = 0;
    std::int64_t allocated = 0;
  };

  std::vector<Inode> inodes;
  std::vector<std::pair<std::string, std::int64_t>> references;  ///< By digest.
  std::vector<std::pair<std::string, std::int64_t>> dead_bytes;  ///< By object.
  std::int64_t used_bytes = 0;
  std::int64_t used_inodes = 0;
};

}  // namespace hither::server
