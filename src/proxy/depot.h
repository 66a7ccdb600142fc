#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "base/thread_pool.h"
#include "client/frame_cache.h"
#include "metrics/instruments.h"

namespace hither::proxy {

/// What a proxy's volumes share. The caches hold stored frames, as they came from the origin. Thread-safe.
struct Depot {
  static constexpr std::uint64_t kMemorySize = 64 * kMiB;
  static constexpr unsigned kWorkers = 8;

  Depot(const std::string& folder, std::uint64_t size)
      : memory(client::make_memory_cache(std::min(size, kMemorySize))),
        disk(client::make_disk_cache(folder, size, chunk::kLargestStoredFrame)) {}

  /// What was fetched last, so that readers who keep close together share it even when the disk has failed.
  const std::unique_ptr<client::FrameCache> memory;
  const std::unique_ptr<client::FrameCache> disk;

  std::atomic<std::uint64_t> served_bytes = 0;
  std::atomic<std::uint64_t> fetched_bytes = 0;
  std::atomic<std::uint64_t> uploaded_bytes = 0;
  metrics::Counter frames_asked;
  metrics::Counter frames_fetched;

  ThreadPool workers{kWorkers};  ///< For all that touches the disk.
};

}  // namespace hither::proxy
