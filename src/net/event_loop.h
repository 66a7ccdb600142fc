#pragma once

#include <functional>
#include <memory>

#include "base/clock.h"
#include "base/file.h"
#include "base/result.h"

namespace hither::net {

/// One network thread. Its tasks run one at a time, and must not block.
class EventLoop {
 public:
  using Task = std::move_only_function<void()>;

  /// Waits on one descriptor, which must outlive it. Used and destroyed on the loop's thread. Destroying it
  /// drops the tasks that still wait, but one that was already due runs.
  class Watch {
   public:
    virtual ~Watch() = default;

    /// Each runs the task once: when the descriptor is ready, which may be now, or has failed.
    virtual void when_readable(Task task) = 0;
    virtual void when_writable(Task task) = 0;
  };

  /// The loops of the process, in turn. The first call starts their threads, which end at exit.
  static EventLoop& next();

  virtual ~EventLoop() = default;

  /// All three are thread-safe.
  virtual void post(Task task) = 0;
  virtual void after(Duration delay, Task task) = 0;
  virtual Result<std::unique_ptr<Watch>> watch(const Descriptor& descriptor) = 0;
};

/// Returns once the loop has run the task. Not for a network thread.
void run_and_wait(EventLoop& loop, EventLoop::Task task);

}  // namespace hither::net
