#pragma once

#include <sys/types.h>

#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "base/clock.h"
#include "base/file.h"
#include "base/result.h"

/// Messages between two programs of one user on one machine, over a Unix socket. The socket's path may be
/// longer than sun_path.
namespace hither::net {

/// One caller's connection, from either end. Blocking, and not thread-safe.
class ControlLine {
 public:
  /// ENOENT or ECONNREFUSED if nobody serves the socket.
  static Result<ControlLine> connect(const std::string& path);

  explicit ControlLine(Descriptor socket) : socket_(std::move(socket)) {}

  Result<void> send(std::string_view message);

  /// ECONNRESET once the other end has hung up. After ETIMEDOUT the line is of no more use.
  Result<std::string> receive(Duration patience);

  /// The other end, as the kernel vouches for it. The process is 0 if it is in a namespace out of sight.
  [[nodiscard]] uid_t peer_user() const;
  [[nodiscard]] pid_t peer_process() const;

  /// Makes later receives fail, and one that is waiting. May be called from any thread.
  void stop_receiving() const;

  /// For a protocol that frames its own messages.
  [[nodiscard]] const Descriptor& socket() const { return socket_; }

 private:
  Result<std::string> receive_exactly(std::size_t size, Instant deadline);

  Descriptor socket_;
};

/// Serves each caller on a thread of its own. Only the same user and root may call.
class ControlServer {
 public:
  using Handler = std::function<void(ControlLine&)>;

  /// Replaces whatever is at `path`, so the caller must know that no other server is there. The process
  /// holds the socket's file open, so that it can be found under /proc/PID/fd too.
  static Result<std::unique_ptr<ControlServer>> start(const std::string& path, Handler handler,
                                                      std::size_t most_callers = 256);

  /// Removes the socket, fails the handlers' receives and waits for the handlers to return.
  virtual ~ControlServer() = default;
};

}  // namespace hither::net
