#pragma once

#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>

#include "client/call.h"
#include "client/channel.h"

namespace hither::proto {
class Command;
class Outcome;
}  // namespace hither::proto

namespace hither::client {

/// How a request meets a server that is out of reach.
struct Persistence {
  /// After this long without a connection it fails with ETIMEDOUT. With Duration::max() it never does.
  Duration patience = std::chrono::seconds(30);

  /// Hears once why the server was lost.
  std::function<void(const Error&)> on_outage;
};

/// A connection to a volume that has no session, for requests that are safe to repeat. A request may take any
/// time while the server shows signs of life. If the connection is lost it is sent again on a new one, unless
/// the server turns this client away. Thread-safe, and requests overlap.
class Remote {
 public:
  /// Dials once, so that a server that is not there is an error at once.
  static Result<std::unique_ptr<Remote>> connect(net::Dial dial);

  explicit Remote(net::Dial dial) : dial_(std::move(dial)) {}

  /// Gives a command that changes something a request id if it has none, so that it happens once. After
  /// ETIMEDOUT or EINTR it may or may not have happened.
  Result<proto::Outcome> run(proto::Command command, Call& call, const Persistence& persistence);

  Result<net::Frame> exchange(const net::Frame& request, Call& call, const Persistence& persistence);

  /// Returns once the server has answered.
  Result<void> ping(Call& call, const Persistence& persistence);

  /// The volume's, when last connected.
  [[nodiscard]] std::uint32_t compression() const;
  [[nodiscard]] std::uint32_t encryption() const;

 private:
  /// The one in use, or a new one. Null if another thread is still dialling.
  Result<std::shared_ptr<Channel>> channel();
  Result<std::shared_ptr<Channel>> dial();
  void discard(const std::shared_ptr<Channel>& lost);

  const net::Dial dial_;
  mutable std::mutex mutex_;
  std::condition_variable dialled_;
  std::shared_ptr<Channel> channel_;
  bool dialling_ = false;
  std::uint32_t compression_ = 0;
  std::uint32_t encryption_ = 0;
};

}  // namespace hither::client
