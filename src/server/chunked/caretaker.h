#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "server/chunked/workbench.h"

namespace hither::server {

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

 private:
  /// The turn lasts as long as the result.
  Result<std::shared_ptr<void>> await_turn(const Progress& progress);
  void run(const std::stop_token& stop);

  const Workbench bench_;
  const std::string volume_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  bool busy_ = false;
  std::jthread thread_;
};

}  // namespace hither::server
