#pragma once

#include "server/chunked/repairs.h"
#include "server/chunked/row_walk.h"

namespace hither::server {

inline std::int64_t minus(std::uint64_t counted, std::uint64_t recorded) {
  return static_cast<std::int64_t>(counted - recorded);
}

/// What a check has found so far, and what would mend it.
struct Findings {
  void problem(std::string sentence, bool repairable = false);

  /// The sentence is the inode's path, then `what`.
  void file_problem(InodeId id, std::string_view what, bool repairable = false);
  void damaged_file(std::string path);

  /// Empty for the root.
  [[nodiscard]] std::string path_of(InodeId id) const;

  RowWalk walk;  ///< At the version that is checked.
  proto::CheckReport report;
  Repairs repairs;
};

}  // namespace hither::server
