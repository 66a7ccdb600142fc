#pragma once

#include <functional>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "net/quic/udp.h"
#include "support/reserved_port.h"

namespace hither::net {

/// Stands on loopback between one QUIC client at a time and a server, like a NAT with a short delay.
/// Thread-safe.
class UdpRelay {
 public:
  /// Whether a datagram gets through. Runs on the relay's thread.
  using Filter = std::function<bool(bool to_server, std::string_view datagram)>;

  explicit UdpRelay(const Address& server);

  [[nodiscard]] Address address() const { return front_.local().address(); }

  /// Holds the TCP port of the same number, so that no other test's server answers there. It does not listen.
  [[nodiscard]] const Descriptor& tcp_socket() const { return port_.holder; }

  void set_filter(Filter filter);

  /// The server sees the client at another host from now on.
  void change_host(const std::string& host);

  /// What has come from the client since the last call, let through or not.
  std::vector<std::string> take_record();

  /// As if from the client.
  void send_to_server(std::string_view datagram);

 private:
  void run(const std::stop_token& stop);
  void pass(bool to_server, std::string_view datagram);

  const quic::Endpoint server_;
  std::mutex mutex_;
  const ReservedPort port_ = reserve_port();
  quic::UdpSocket front_;
  quic::UdpSocket back_;
  quic::Route client_;
  Filter filter_;
  std::vector<std::string> record_;
  std::jthread thread_;
};

quic::Endpoint endpoint_of(const Address& address);

}  // namespace hither::net
