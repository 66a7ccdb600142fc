#pragma once

#include <atomic>
#include <condition_variable>
#include <span>
#include <unordered_map>

#include "base/thread_pool.h"
#include "chunk/stored_chunk.h"
#include "client/bulk_pool.h"
#include "client/call.h"
#include "client/frame_cache.h"
#include "client/link_gauge.h"
#include "client/options.h"
#include "fs/manifest.h"

namespace hither::client {

/// Gets the bytes of chunks: from memory, else from the disk cache, else from the server. Requests for one
/// frame are merged. Thread-safe.
class Fetcher {
 public:
  Fetcher(BulkPool& bulk, const Options& options);

  /// Before any other call.
  void use_key(VolumeKey key);

  /// Copies the extents that are not staged to `out`, whose first byte is the file's offset `start`.
  /// If it must ask the server, it calls `on_miss` after asking and before waiting.
  Result<void> read(Call& call, std::span<const fs::Extent> extents, std::uint64_t start, std::span<char> out,
                    const std::function<void()>& on_miss);

  /// Starts to fetch what is not cached. False if it had to stop, because too much is under way.
  bool prefetch(std::span<const fs::Extent> extents);

  /// Fetches what is not cached, and waits for it.
  Result<void> fetch(Call& call, std::span<const fs::Extent> extents);

  /// Caches a chunk that this client has made.
  void remember(const chunk::Digest& digest, std::string_view plain);

  /// The same for some frames of a large one, which memory should not be spent on. Waits for the disk.
  void remember_on_disk(const FrameKey& first, std::string_view plain) { disk_->put_bytes(first, plain); }

  [[nodiscard]] std::uint64_t bytes_fetched() const { return bytes_fetched_; }

  /// How far ahead of its reader a prefetch may run, and still be in a cache when the reader gets there.
  [[nodiscard]] std::uint64_t reach() const { return reach_; }

  /// How far ahead of a stream to fetch: enough to fill the link, within reach().
  [[nodiscard]] std::uint64_t window() const { return std::min(reach_, window_.load()); }
  void set_round_trip(Duration round_trip) { round_trip_ = round_trip; }

 private:
  struct Slot {
    bool done = false;
    PlainFrame frame;  ///< Null after a failure.
  };
  using Runs = std::vector<chunk::FrameRun>;

  /// Needs the mutex. Adds the frame to `runs`, unless it is already on its way.
  std::shared_ptr<Slot> claim(const FrameKey& key, std::uint32_t chunk_length, Runs& runs);
  Runs claim_trailer(const Runs& missed);
  void request(const Runs& runs);
  void send(Runs runs, std::size_t weight);
  Result<void> await(Call& call, const Slot& slot);
  void deliver(const Runs& runs, const Result<net::Frame>& reply);
  void settle(const chunk::FrameRun& run, Result<std::vector<std::string>> plain);
  void report_damage(const chunk::Digest& digest);
  void store_on_disk(const FrameKey& first, std::vector<PlainFrame> frames);

  BulkPool& bulk_;
  VolumeKey key_;
  std::unique_ptr<FrameCache> memory_;
  std::unique_ptr<FrameCache> disk_;
  std::uint64_t reach_;
  std::atomic<std::uint64_t> bytes_fetched_ = 0;
  std::atomic<std::size_t> bytes_to_store_ = 0;
  std::atomic<unsigned> small_misses_ = 0;
  std::atomic<Duration> last_wait_;  // Of a read that missed.

  std::mutex mutex_;
  std::condition_variable arrived_;
  std::unordered_map<FrameKey, std::shared_ptr<Slot>, FrameKeyHash> under_way_;
  std::size_t bytes_under_way_ = 0;
  LinkGauge gauge_;
  std::atomic<std::uint64_t> window_ = gauge_.window();
  std::atomic<Duration> round_trip_;

  ThreadPool disk_writer_{1};
  ThreadPool decoders_{2};
};

}  // namespace hither::client
