#pragma once

#include <deque>
#include <string>
#include <string_view>

#include "net/quic/udp.h"

namespace hither::net::quic {

/// Datagrams that wait for the socket, joined so that many leave in one system call. Not thread-safe.
class Batches {
 public:
  /// A probe is larger than the path is known to carry. Between two sends, at most UdpSocket::kMostDatagrams.
  void add(const Route& route, std::string_view datagram, bool is_probe);

  /// Stops if the socket is full. Returns why some datagrams were refused, which are then dropped, or 0. A
  /// probe that is too large is no error.
  int send(UdpSocket& socket);

  [[nodiscard]] bool empty() const { return batches_.empty(); }

 private:
  struct Batch {
    Route route;
    std::string bytes;
    std::size_t segment = 0;
    bool is_probe = false;
  };

  std::deque<Batch> batches_;
};

}  // namespace hither::net::quic
