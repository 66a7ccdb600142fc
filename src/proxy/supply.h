#pragma once

#include <mutex>
#include <span>
#include <unordered_map>

#include "client/bulk_pool.h"
#include "proto/wire.pb.h"
#include "proxy/depot.h"

namespace hither::proxy {

/// One volume's chunks: from the caches, else from the origin. However requests overlap, a frame is on its
/// way only once. Thread-safe, and must be held by a shared_ptr. Only stop() blocks. A callback is destroyed
/// only once the memory that its request took is free, so callers can bound that.
class Supply : public std::enable_shared_from_this<Supply> {
 public:
  /// The runs end to end, with the length 0 for one that cannot be had.
  using OnFrames = std::function<void(const proto::GotChunks&, std::string payload)>;
  using OnStored = std::function<void(Result<proto::ChunksPut>)>;

  /// `volume` keeps its chunks apart from all others in the depot.
  Supply(Depot& depot, std::string volume, net::Dial origin);

  /// Each run lies within its chunk.
  void get(std::vector<chunk::FrameRun> runs, OnFrames done);

  /// Passes whole chunks on to the origin, and caches them if it stores them.
  void put(const proto::PutChunks& chunks, std::string payload, const std::string& client, OnStored done);

  /// Drops the cached copies. `done` follows.
  void forget(proto::Digests digests, std::function<void()> done);

  /// To be called several times a second.
  void replace_stuck_connections() { origin_.replace_stuck(); }

  /// Fails what needs the origin, now and later. Must come before the last owner lets go on a network thread.
  void stop();
  [[nodiscard]] bool is_stopped() const { return stopped_; }

 private:
  using Frame = client::PlainFrame;
  using Runs = std::vector<chunk::FrameRun>;

  struct Reading;

  /// A frame that one request is getting, for all that want it.
  struct Flight {
    Frame frame;  ///< Set from its arrival until it is in the caches.
    std::vector<std::pair<std::shared_ptr<Reading>, std::size_t>> waiters;
  };

  void look_up(const std::shared_ptr<Reading>& reading);
  Runs claim(const std::shared_ptr<Reading>& reading);
  void fetch(const std::shared_ptr<Reading>& reading, const Runs& runs);
  void deliver(const Reading& reading, const Runs& runs, const Result<net::Frame>& reply);
  void hand_out(const chunk::FrameRun& run, std::span<const Frame> frames);
  void end_flights(const chunk::FrameRun& run);
  void keep_upload(const proto::PutChunks& chunks, std::string_view payload);
  void erase(const chunk::Digest& digest);
  [[nodiscard]] chunk::Digest cache_name(const chunk::Digest& digest) const;

  Depot& depot_;
  const std::string volume_;
  std::atomic<bool> stopped_ = false;
  std::atomic<std::uint64_t> forgettings_ = 0;

  std::mutex mutex_;
  std::unordered_map<client::FrameKey, Flight, client::FrameKeyHash> flights_;

  client::BulkPool origin_;
};

}  // namespace hither::proxy
