#pragma once

#include <atomic>

#include "base/thread_pool.h"
#include "server/chunked/caretaker.h"
#include "server/chunked/chunk_desk.h"
#include "server/chunked/chunk_waits.h"
#include "server/chunked/task.h"
#include "server/sessions/attachment.h"
#include "server/sessions/part_joiner.h"

namespace hither::server {

/// Answers the requests about chunks, on threads of its own, so that metadata never waits behind them. While
/// a store is unavailable it holds them, for as long as their connections last. Thread-safe.
class ChunkService {
 public:
  struct Parts {
    ChunkStore& chunks;
    object::Store& objects;
    Caretaker& caretaker;
    ChunkWaits& waits;
    const VolumeOptions& options;
    Post post;
  };

  explicit ChunkService(Parts parts);

  [[nodiscard]] static bool serves(std::uint8_t verb);

  /// Does not block.
  void take(Request request);

  /// For other work with chunks.
  void run(std::move_only_function<void()> work) { pool_.post(std::move(work)); }

  /// Then sending chunks is no progress.
  [[nodiscard]] bool uploads_fail() const { return uploads_fail_; }

  void forget_stale(Instant now);

  /// Waits for the work in hand. ChunkWaits::stop() makes that brief.
  void finish() { pool_.finish(); }

 private:
  void serve(Request& request);
  Result<void> find(const Request& request);
  Result<void> get(const Request& request);
  Result<void> put(Request& request);
  Result<void> hear_report(const Request& request);
  Result<void> locate(const Request& request);
  Result<void> reserve(const Request& request);
  Result<void> announce(const Request& request);

  template <typename Attempt>
  std::invoke_result_t<Attempt> patiently(const Request& request, const Attempt& attempt);

  /// A server that may have been replaced stores nothing, since its successor would not know of it.
  Result<void> check_tenure() const;

  ChunkStore& chunks_;
  Caretaker& caretaker_;
  ChunkWaits& waits_;
  const VolumeOptions& options_;
  const Post post_;
  ChunkDesk desk_;
  PartJoiner parts_;
  std::atomic<bool> uploads_fail_ = false;
  ThreadPool pool_;
};

}  // namespace hither::server
