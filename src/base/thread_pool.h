#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace hither {

/// Starts tasks in the order posted, on a fixed number of threads. Callers bound what they post.
/// Thread-safe.
class ThreadPool {
 public:
  explicit ThreadPool(unsigned threads);
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;
  ~ThreadPool() { finish(); }

  void post(std::move_only_function<void()> task);

  /// Runs what has been posted and ends the threads. Tasks posted later never run.
  void finish();

 private:
  void work();

  std::mutex mutex_;
  std::condition_variable posted_;
  std::deque<std::move_only_function<void()>> tasks_;
  bool finishing_ = false;
  std::vector<std::jthread> threads_;
};

}  // namespace hither
