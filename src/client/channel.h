#pragma once

#include <functional>
#include <future>
#include <memory>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "net/connection.h"

namespace hither::client {

/// The error of a request whose connection closed. The server may or may not have acted on it.
inline constexpr int kDisconnected = ENOTCONN;

/// Whether nothing has arrived since then, and nothing of ours is getting through either.
[[nodiscard]] inline bool is_silent(net::Connection& connection, Instant since) {
  return connection.last_heard() < since && connection.outflow() != net::Outflow::kMoving;
}

/// The request that agrees on a protocol version.
net::Frame make_greet();

/// Tells a connection that stays stalled from one that has lost a packet. Not thread-safe.
class StallWatch {
 public:
  /// To be asked several times a second.
  [[nodiscard]] bool is_stuck(net::Connection& connection);

 private:
  std::optional<Instant> since_;
};

/// Requests and their replies over one connection. Thread-safe. Callbacks run on the network thread, in
/// the order in which the server sent, and never before the call that registered them returns.
class Channel {
 public:
  /// Gets the reply, the failure that it carried, or kDisconnected.
  using OnReply = std::function<void(Result<net::Frame>)>;

  struct Events {
    std::function<void(const net::Frame&)> on_push;
    std::function<void(const Error&)> on_close;  ///< After every open request has failed.
  };

  Channel(std::shared_ptr<net::Connection> connection, Events events);
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;

  /// Closes, and waits for the last callback. So not from a callback, nor under a lock that one takes.
  ~Channel();

  /// False, and no callback, if the channel has closed.
  [[nodiscard]] bool request(net::Frame frame, OnReply on_reply);

  /// Agrees on a protocol version, and returns the volume's id. Blocks for a few seconds at most.
  Result<std::string> greet();

  /// The volume's scheme, for the thread that greeted. 0 is none.
  [[nodiscard]] std::uint32_t encryption() const { return encryption_; }

  /// Whether the server asked for it, for the thread that greeted.
  [[nodiscard]] bool write_through() const { return write_through_; }

  /// Whether the volume is a folder of ordinary files, for the thread that greeted.
  [[nodiscard]] bool exported() const { return exported_; }

  /// Blocks for a few seconds at most, then closes the channel.
  Result<net::Frame> exchange(net::Frame frame);

  [[nodiscard]] net::Connection& connection() const { return *connection_; }

 private:
  void receive(net::Frame frame);
  void closed(const Error& cause);

  std::shared_ptr<net::Connection> connection_;
  Events events_;
  std::future<void> finished_;
  std::uint32_t encryption_ = 0;
  bool write_through_ = false;
  bool exported_ = false;

  std::mutex mutex_;
  std::unordered_map<std::uint64_t, OnReply> open_;
  std::uint64_t last_request_ = 0;
  bool closed_ = false;
};

}  // namespace hither::client
