#include "base/thread_pool.h"

namespace hither {

ThreadPool::ThreadPool(unsigned threads) {
  for (unsigned index = 0; index < threads; ++index) {
    threads_.emplace_back([this] { work(); });
  }
}

void ThreadPool::post(std::move_only_function<void()> task) {
  const std::scoped_lock lock(mutex_);
  tasks_.push_back(std::move(task));
  posted_.notify_one();
}

void ThreadPool::finish() {
  {
    const std::scoped_lock lock(mutex_);
    finishing_ = true;
  }
  posted_.notify_all();
  threads_.clear();
}

void ThreadPool::work() {
  while (true) {
    std::unique_lock lock(mutex_);
    posted_.wait(lock, [this] { return finishing_ || !tasks_.empty(); });
    if (tasks_.empty()) {
      return;
    }
    auto task = std::move(tasks_.front());
    tasks_.pop_front();
    lock.unlock();
    task();
  }
}

}  // namespace hither
