#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "client/chunk_route.h"

namespace hither::client {

/// Null for a plain volume.
using VolumeKey = std::shared_ptr<const chunk::Key>;

struct Options {
  std::string state_folder;  ///< Journals. Shared by all of the user's mounts.
  std::string cache_folder;  ///< Chunks. Shared too, and safe to delete.
  std::uint64_t cache_size = 2 * kGiB;
  std::uint64_t memory_size = 128 * kMiB;
  std::uint64_t dirty_size = 1 * kGiB;  ///< Writers wait while more than this is unsent.
  bool fsync_local = false;             ///< fsync waits for the journal's disk, not for the server.
  std::string label;                    ///< What the server calls this client when it cannot reach it.

  /// Every call goes to the server: changes are written through, and nothing is kept or fetched ahead.
  bool no_cache = false;

  /// Whether it sends what dead clients left in their journals. A view of the past never does.
  bool sends_orphans = true;

  /// Ways round the server for chunks, in the order in which they are tried.
  std::vector<MakeRoute> routes;

  // Which routes a mount sets up.
  bool direct = true;
  bool proxies = true;

  /// Asked once, before any content moves, with the scheme that the server names. Without it only a plain
  /// volume opens.
  std::function<Result<VolumeKey>(std::uint32_t encryption)> unlock;

  // Either makes the client a read-only view of the past.
  std::string snapshot;  ///< NAME, or FOLDER/NAME.
  std::optional<std::chrono::system_clock::time_point> at;

  [[nodiscard]] bool shows_past() const { return !snapshot.empty() || at; }
};

}  // namespace hither::client
