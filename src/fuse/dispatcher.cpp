#include "fuse/dispatcher.h"

#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <array>
#include <cstdlib>

#include "base/clock.h"
#include "fuse/operation_name.h"
#include "metrics/mount_figures.h"

namespace hither::fuse {
namespace {

/// Beyond this many waiting calls, the next ones queue in the kernel.
constexpr std::size_t kMaximumThreads = 1024;

/// A program's next call usually follows within microseconds, sooner than a sleeping thread can be woken.
constexpr auto kSpinTime = std::chrono::microseconds(100);

/// A yield that takes this long shows that the cores are busy. Then a sleeper is woken sooner than a spinner.
constexpr auto kSlowYield = std::chrono::milliseconds(1);
constexpr auto kSpinPause = std::chrono::milliseconds(20);

thread_local Dispatcher* led_by_this_thread = nullptr;

/// Returns the time at its end.
Instant serve(fuse_session* session, const fuse_buf& request) {
  const std::string_view name = operation_name(request.mem);
  const Instant began = BootClock::now();
  fuse_session_process_buf(session, &request);
  const Instant ended = BootClock::now();
  if (!name.empty()) {
    metrics::mount().operation_time[name].observe(ended - began);
  }
  return ended;
}

}  // namespace

Dispatcher::Dispatcher(fuse_session* session, const Descriptor& unmounted)
    : session_(session), unmounted_(unmounted), stop_(eventfd(0, EFD_CLOEXEC)) {
  const int device = fuse_session_fd(session_);
  HITHER_CHECK(stop_ && fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK) == 0);
  const std::scoped_lock lock(mutex_);
  ++idle_;
  threads_.emplace_back([this] { work(); });
}

Dispatcher::~Dispatcher() {
  {
    std::unique_lock lock(mutex_);
    call_ended_.wait(lock, [this] { return waiting_calls_ == 0; });
  }
  finish();
  threads_.clear();
}

void Dispatcher::finish() {
  const std::scoped_lock lock(mutex_);
  finished_ = true;
  eventfd_write(stop_.get(), 1);
  lead_is_free_.notify_all();
}

void Dispatcher::hand_over() {
  if (Dispatcher* led = std::exchange(led_by_this_thread, nullptr)) {
    led->find_new_leader();
  }
}

void Dispatcher::find_new_leader() {
  const std::scoped_lock lock(mutex_);
  has_leader_ = false;
  ++waiting_calls_;
  if (idle_ == 0 && !finished_ && threads_.size() < kMaximumThreads) {
    ++idle_;
    threads_.emplace_back([this] { work(); });
  }
  lead_is_free_.notify_one();
}

void Dispatcher::work() {
  fuse_buf buffer{};
  std::unique_lock lock(mutex_);
  while (true) {
    lead_is_free_.wait(lock, [this] { return finished_ || !has_leader_; });
    if (finished_) {
      break;
    }
    --idle_;
    has_leader_ = true;
    led_by_this_thread = this;
    lock.unlock();
    lead(buffer);
    lock.lock();
    ++idle_;
    if (led_by_this_thread == nullptr) {
      --waiting_calls_;
      call_ended_.notify_all();
    }
  }
  std::free(buffer.mem);  // libfuse allocated it.
}

void Dispatcher::lead(fuse_buf& buffer) {
  Instant spin_until;
  Instant spin_from;
  while (!finished_ && led_by_this_thread != nullptr) {
    const int received = fuse_session_receive_buf(session_, &buffer);
    if (received > 0) {
      spin_until = serve(session_, buffer) + kSpinTime;
    } else if (received != -EAGAIN && received != -EINTR) {
      eventfd_write(unmounted_.get(), 1);
      finish();
    } else if (const Instant now = BootClock::now(); now >= spin_from && now < spin_until) {
      std::this_thread::yield();
      if (const Instant back = BootClock::now(); back > now + kSlowYield) {
        spin_from = back + kSpinPause;
      }
    } else {
      std::array<pollfd, 2> events{{{fuse_session_fd(session_), POLLIN, 0}, {stop_.get(), POLLIN, 0}}};
      poll(events.data(), events.size(), -1);
    }
  }
}

}  // namespace hither::fuse
