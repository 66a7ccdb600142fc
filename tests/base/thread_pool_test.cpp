#include "base/thread_pool.h"

#include <gtest/gtest.h>

#include <atomic>
#include <latch>
#include <memory>

namespace hither {
namespace {

TEST(ThreadPool, RunsEveryTaskInOrderBeforeItGoes) {
  std::vector<int> order;
  {
    ThreadPool pool(1);
    for (int task = 0; task < 5; ++task) {
      pool.post([&order, number = std::make_unique<int>(task)] { order.push_back(*number); });
    }
  }
  EXPECT_EQ(order, (std::vector{0, 1, 2, 3, 4}));
}

TEST(ThreadPool, RunsAsManyTasksAtOnceAsItHasThreads) {
  std::latch all_running(3);
  std::atomic<int> finished = 0;
  ThreadPool pool(3);
  for (int task = 0; task < 3; ++task) {
    pool.post([&] {
      all_running.arrive_and_wait();
      ++finished;
    });
  }
  pool.finish();
  EXPECT_EQ(finished.load(), 3);
}

TEST(ThreadPool, ATaskMayPostAnother) {
  bool ran = false;
  ThreadPool pool(1);
  pool.post([&] { pool.post([&] { ran = true; }); });
  pool.finish();
  EXPECT_TRUE(ran);
}

TEST(ThreadPool, NeverRunsWhatIsPostedAfterItFinished) {
  bool ran = false;
  ThreadPool pool(2);
  pool.finish();
  pool.post([&] { ran = true; });
  pool.finish();
  EXPECT_FALSE(ran);
}

}  // namespace
}  // namespace hither
