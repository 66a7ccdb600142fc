#pragma once

#include <functional>

#include "server/chunked/coordinator.h"
#include "server/chunked/row_walk.h"
#include "server/upkeep.h"

namespace hither::server {

/// What a long job works with. It reads the stores on a thread of its own, and changes records in short
/// steps.
struct Workbench {
  kv::Store& metadata;
  object::Store& objects;
  ChunkStore& chunks;

  /// Runs a step on the coordinator's thread, and returns once its changes are durable.
  std::function<Result<void>(const std::function<void(Coordinator&)>&)> step;

  audit::Recorder audit;

  /// The oldest version whose changes a watcher has lately asked for.
  std::function<std::uint64_t()> oldest_watched = [] { return kv::kLatest; };
  Progress progress;

  [[nodiscard]] Result<Coordinator::Standing> standing() const {
    Coordinator::Standing found;
    HITHER_TRY(step([&](Coordinator& coordinator) { found = coordinator.standing(); }));
    return found;
  }
};

/// Frees what no kept version needs. If that is less than `missing_bytes`, the oldest history goes too, until
/// it is enough. See docs/upkeep.md.
Result<proto::CollectReport> collect_garbage(const Workbench& bench, const CollectOptions& options,
                                             std::uint64_t missing_bytes = 0);

/// Checks the latest version and the snapshots. No garbage may be collected meanwhile.
Result<proto::CheckReport> check_volume(const Workbench& bench, const CheckOptions& options);

}  // namespace hither::server
