#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "base/result.h"
#include "chunk/stored_chunk.h"
#include "net/frame.h"

namespace hither::proto {
class PutChunks;
}  // namespace hither::proto

namespace hither::client {

/// A way for chunks to go round the server. A BulkPool tries its routes in order, before its own
/// connections, and passes on at once what one declines or fails to do.
///
/// Thread-safe. No method but stop() blocks, since each may be called on a network thread. Each `done` runs
/// exactly once, on any thread, even the caller's, and must not be called under a lock of the route's.
class ChunkRoute {
 public:
  /// The stored frames of each run, which have passed chunk::check_frames(), or nothing to pass that run on.
  /// An empty vector passes on all of them.
  using OnFrames = std::function<void(std::vector<std::string>)>;

  /// True only if the server has said that it holds every chunk.
  using OnStored = std::function<void(bool)>;

  virtual ~ChunkRoute() = default;

  /// Whether it is worth trying now. Asked for every request, so it must cost no more than an atomic load.
  [[nodiscard]] virtual bool is_open() const = 0;

  virtual void get(std::vector<chunk::FrameRun> runs, OnFrames done) = 0;

  /// Whole stored chunks, which lie end to end in `payload`.
  virtual void put(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
                   OnStored done) = 0;

  /// Frames of this chunk have passed their checksums, and yet could not be decoded.
  virtual void distrust(const chunk::Digest& /*digest*/) {}

  /// Passes on what is under way, and everything later. No `done` of an earlier call runs after it returns.
  /// By then every AskServer has been answered, and later ones fail at once with ESHUTDOWN.
  virtual void stop() = 0;
};

/// Sends a request over the pool's own connections, as BulkPool::request() does when it has no routes.
using AskServer =
    std::function<void(net::Frame, std::size_t weight, std::function<void(Result<net::Frame>)> on_reply)>;

/// Called once by each pool that is given it. The route may use the AskServer at once, and while it lives.
using MakeRoute = std::function<std::unique_ptr<ChunkRoute>(AskServer)>;

}  // namespace hither::client
