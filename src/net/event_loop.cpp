// The only file that includes Asio.
#include "net/event_loop.h"

#include <openssl/ssl.h>
#include <pthread.h>

#include <algorithm>
#include <asio/executor_work_guard.hpp>
#include <asio/io_context.hpp>
#include <asio/posix/stream_descriptor.hpp>
#include <asio/post.hpp>
#include <asio/steady_timer.hpp>
#include <atomic>
#include <cstdlib>
#include <future>
#include <thread>
#include <vector>

#include "base/log.h"

namespace hither::net {
namespace {

class AsioWatch final : public EventLoop::Watch {
 public:
  explicit AsioWatch(asio::io_context& context) : descriptor_(context) {}
  AsioWatch(const AsioWatch&) = delete;
  AsioWatch& operator=(const AsioWatch&) = delete;
  ~AsioWatch() override { descriptor_.release(); }

  Result<void> borrow(const Descriptor& descriptor) {
    if (asio::error_code error; descriptor_.assign(descriptor.get(), error)) {
      return fail(error.value(), "cannot watch a socket: " + error.message());
    }
    return {};
  }

  void when_readable(EventLoop::Task task) override { wait(Stream::wait_read, std::move(task)); }
  void when_writable(EventLoop::Task task) override { wait(Stream::wait_write, std::move(task)); }

 private:
  using Stream = asio::posix::basic_stream_descriptor<asio::io_context::executor_type>;

  void wait(Stream::wait_type event, EventLoop::Task task) {
    descriptor_.async_wait(event, [task = std::move(task)](asio::error_code error) mutable {
      if (error != asio::error::operation_aborted) {
        task();
      }
    });
  }

  Stream descriptor_;
};

class AsioLoop final : public EventLoop {
 public:
  void post(Task task) override { asio::post(context_, std::move(task)); }

  void after(Duration delay, Task task) override {
    const auto timer = std::make_shared<asio::steady_timer>(context_, delay);
    timer->async_wait([timer, task = std::move(task)](asio::error_code /*never*/) mutable { task(); });
  }

  Result<std::unique_ptr<Watch>> watch(const Descriptor& descriptor) override {
    auto made = std::make_unique<AsioWatch>(context_);
    HITHER_TRY(made->borrow(descriptor));
    return made;
  }

  void stop() {
    context_.stop();
    thread_.join();
  }

 private:
  void run() {
    pthread_setname_np(pthread_self(), "hither-net");
    const auto keep_running = asio::make_work_guard(context_);
    context_.run();
  }

  asio::io_context context_{1};
  std::thread thread_{[this] { run(); }};
};

/// Never destroyed, because a connection may outlive main(). The threads do end, before the statics that
/// they use: exit runs its handlers in reverse order.
std::vector<AsioLoop>& loops() {
  static std::vector<AsioLoop>* const all = [] {
    constexpr unsigned kMostThreads = 8;
    auto* made = new std::vector<AsioLoop>(std::clamp(std::thread::hardware_concurrency(), 2U, kMostThreads));
    OPENSSL_init_ssl(0, nullptr);
    log::debug("started {} network threads", made->size());
    HITHER_CHECK(std::atexit([] { std::ranges::for_each(loops(), &AsioLoop::stop); }) == 0);
    return made;
  }();
  return *all;
}

}  // namespace

EventLoop& EventLoop::next() {
  static std::atomic<std::size_t> turn = 0;
  return loops()[turn++ % loops().size()];
}

void run_and_wait(EventLoop& loop, EventLoop::Task task) {
  std::packaged_task<void()> packaged(std::move(task));
  const std::future<void> done = packaged.get_future();
  loop.post(std::move(packaged));
  done.wait();
}

}  // namespace hither::net
