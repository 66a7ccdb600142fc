#pragma once

#include "base/ids.h"
#include "server/chunked/row_walk.h"

namespace hither::server {

/// Something that a snapshot holds, under one of its names.
struct Held {
  InodeId id{};
  std::uint32_t type = 0;  ///< By its entry.
  std::string path;        ///< From the snapshot's folder, for people. Empty for that itself.

  /// Absent if it is missing. Where its version is the same in two snapshots, so are its entries and spans.
  std::optional<kv::Value> row;

  std::uint64_t entries = 0;  ///< As counted.
};

/// Visits all that lies under a folder at the walk's version, and the folder. A directory comes only once.
Result<void> walk_snapshot(const RowWalk& walk, std::string_view activity, InodeId folder,
                           const std::function<Result<void>(const Held&)>& visit);

}  // namespace hither::server
