#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "net/connection.h"

namespace hither::net {

/// The callbacks of a Connection, and what it owes them: frames while it is open, and then one on_close.
/// Thread-safe, but deliver() and finish() are for the connection's loop.
class Recipient {
 public:
  /// True the first time. The caller then goes to its loop, to read or, if it is closed by then, to finish().
  bool start(Connection::Callbacks callbacks);

  /// True the first time. The caller then goes to its loop to finish().
  bool close(const Error& why);

  [[nodiscard]] bool has_started() const { return started_; }
  [[nodiscard]] bool is_closed() const { return closed_; }

  /// Only once it is closed.
  [[nodiscard]] const Error& reason() const { return reason_; }

  /// Only between start() and finish().
  void deliver(Frame frame);

  /// Runs on_close and destroys the callbacks, if there are any.
  void finish();

 private:
  std::atomic<bool> started_ = false;
  std::atomic<bool> closed_ = false;

  std::mutex mutex_;
  std::shared_ptr<Connection::Callbacks> callbacks_;  ///< Shared, so that on_frame can replace itself.
  Error reason_;
};

}  // namespace hither::net
