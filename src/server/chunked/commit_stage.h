#pragma once

#include <condition_variable>
#include <deque>
#include <thread>

#include "server/chunked/chunk_store.h"
#include "server/chunked/chunk_waits.h"
#include "server/chunked/task.h"
#include "server/sessions/attachment.h"
#include "server/volume.h"

namespace hither::server {

/// Stores the chunks that commits carry before the coordinator sees those commits, so that it never waits for
/// a remote store. All commits that have arrived meanwhile, from any client, share the next object.
///
/// A connection's later frames keep their places behind its commit. Only heartbeats and greetings overtake,
/// so a session stays alive through an outage. Thread-safe.
class CommitStage {
 public:
  CommitStage(ChunkStore& chunks, ChunkWaits& waits, const VolumeOptions& options, Post post);

  /// Of a frame for the coordinator, on its connection's thread.
  [[nodiscard]] static bool must_take(const Request& request);

  /// Does not block.
  void take(Request request);

 private:
  struct Staged {
    Request request;
    std::shared_ptr<void> waiting;
  };

  void run(const std::stop_token& stop);
  void pass_on(std::vector<Request> group);

  /// Nothing if the index has them all.
  Result<std::optional<Pack>> store(std::vector<VerifiedChunk> carried);

  ChunkStore& chunks_;
  ChunkWaits& waits_;
  const VolumeOptions& options_;
  const Post post_;
  std::mutex mutex_;
  std::condition_variable_any arrived_;
  std::deque<Staged> queue_;
  std::jthread thread_;
};

}  // namespace hither::server
