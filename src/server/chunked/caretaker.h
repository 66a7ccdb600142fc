#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "server/chunked/workbench.h"

namespace hither::server {

/// How much to free, at the cost of history. 0 unless space is short.
[[nodiscard]] std::uint64_t missing_bytes(std::uint64_t free_bytes, const proto::Storage& storage);

/// Lets a volume's long jobs take turns, and collects its garbage in the background: now and then, and at
/// once while space is short. Thread-safe.
class Caretaker {
 public:
  /// Each job brings its own progress.
  Caretaker(Workbench bench, std::string volume);

  /// Runs `job` on the caller's thread, when no other is running.
  template <typename Job>
  std::invoke_result_t<Job, const Workbench&> in_turn(const Progress& progress, const Job& job) {
    HITHER_ASSIGN(const auto turn, await_turn(progress));
    Workbench bench = bench_;
    bench.progress = progress;
    return job(bench);
  }

  /// ChunkStore::pack(), which on a nearly full disk first waits some seconds for garbage and history to go.
  /// Not for the coordinator's thread.
  Result<Pack> pack(std::span<const VerifiedChunk> chunks);

  /// Ends the work in the background.
  void stop();

 private:
  /// The turn lasts as long as the result.
  Result<std::shared_ptr<void>> await_turn(const Progress& progress);
  void await_room(std::uint64_t bytes);
  void run(const std::stop_token& stop);

  void finish_look(std::uint64_t look, bool futile, Instant hopeless_until);

  /// Returns missing_bytes().
  std::uint64_t measure(const Progress& progress);

  /// False if it was of no use.
  bool collect(std::uint64_t missing, const Progress& progress);

  const Workbench bench_;
  const std::string volume_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  bool busy_ = false;
  bool asked_ = false;                    // An upload waits for room.
  std::uint64_t looks_ = 0;               // At the free space.
  std::uint64_t last_finished_look_ = 0;  // The last that collected, or was asked to.
  std::uint64_t last_futile_look_ = 0;    // The last whose collection found nothing.
  Instant hopeless_until_;                // No upload waits before then.
  metrics::Gauge::Share backlog_;
  std::jthread thread_;
};

}  // namespace hither::server
