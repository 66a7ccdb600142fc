#pragma once

#include <chrono>

namespace hither::client {

/// The program's call that a thread is serving. By default it cannot be interrupted.
class Call {
 public:
  static constexpr std::chrono::milliseconds kPollInterval{50};

  virtual ~Call() = default;

  /// Told before the thread waits or does slow work, maybe more than once. Must not call the client.
  virtual void will_block() {}

  /// Polled during a wait. True ends the call with EINTR. A wait for a file lock ends for `any_signal`,
  /// and other waits only for a signal that asks the program to stop.
  virtual bool interrupted(bool /*any_signal*/) { return false; }
};

}  // namespace hither::client
