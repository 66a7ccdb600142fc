#pragma once

#include <array>
#include <condition_variable>
#include <thread>

#include "client/channel.h"
#include "client/proxy_route.h"

namespace hither::client {

/// A client's connections to one proxy. A thread keeps them open, measures the round trip, and gives them up
/// when the proxy fails in any way, to dial again after a growing pause. Thread-safe.
class ProxyLink {
 public:
  struct Member {
    std::string id;
    std::string group;
    net::Address address;

    bool operator==(const Member&) const = default;
  };

  /// `on_change` follows each change to round_trip() or has_been_tried(), on any thread and under no lock.
  ProxyLink(Member member, DialProxy dial, std::function<void()> on_change);
  ProxyLink(const ProxyLink&) = delete;
  ProxyLink& operator=(const ProxyLink&) = delete;
  ~ProxyLink() { stop(); }

  [[nodiscard]] const Member& member() const { return member_; }

  /// Nothing while the proxy is not to be used.
  [[nodiscard]] std::optional<Duration> round_trip() const;

  /// Whether the first dial has ended, one way or the other.
  [[nodiscard]] bool has_been_tried() const;

  /// False, and no callback, if the proxy is not to be used. That holds too by the time that the callback
  /// gets kDisconnected.
  [[nodiscard]] bool request(net::Frame frame, Channel::OnReply on_reply);

  /// From a callback whose reply was bad: stops using the proxy for a while.
  void reject(const Error& cause);

  /// Fails the open requests, and waits for their callbacks. Not from a callback.
  void stop();

 private:
  struct Lane {
    Channel* channel = nullptr;
    std::size_t requests = 0;
    Instant since;  ///< Of the last reply, or of the request that ended an idle time.
  };

  void run(const std::stop_token& stop);
  Result<void> serve(const std::stop_token& stop);
  Result<std::unique_ptr<Channel>> open_channel(const std::stop_token& stop);
  void watch(const std::stop_token& stop);
  [[nodiscard]] Result<void> check(const Lane& lane) const;
  void ping(int left, Duration best);

  const Member member_;
  const DialProxy dial_;
  const std::function<void()> on_change_;

  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::array<Lane, 2> lanes_;  ///< For reads and for uploads, so that neither waits behind the other.
  std::optional<Duration> round_trip_;
  Duration last_measured_{};
  std::optional<Error> failure_;  ///< Of the present connections.
  bool tried_ = false;
  std::jthread thread_;
};

}  // namespace hither::client
