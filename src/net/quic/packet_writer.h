#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "net/quic/batches.h"

struct ngtcp2_conn;

namespace hither::net::quic {

class Stream;
using Streams = std::vector<std::shared_ptr<Stream>>;

/// Turns a session's streams into datagrams: chooses whose bytes go next, paces them, and sends them in
/// batches. Not thread-safe.
class PacketWriter {
 public:
  struct Outcome {
    int failure = 0;                   ///< An error of ngtcp2, which ends the session.
    int socket_error = 0;              ///< Why some datagrams did not leave. They count as lost.
    std::optional<Duration> again_in;  ///< If it has more, apart from what ngtcp2's timer is for.
  };

  /// Sends one burst.
  Outcome write(ngtcp2_conn* connection, const Streams& streams, UdpSocket& socket);

 private:
  Stream* choose(const Streams& streams);
  std::ptrdiff_t write_packet(ngtcp2_conn* connection, const Streams& streams, Route& route,
                              std::uint64_t now);
  void send_batches(UdpSocket& socket, Outcome& outcome);
  void pace(ngtcp2_conn* connection, std::size_t bytes, double rate, std::uint64_t now);

  std::string packet_;
  Batches batches_;            ///< Between bursts, those that the socket had no room for.
  std::size_t turn_ = 0;       ///< The index of the heavy stream whose turn it is,
  std::size_t turn_left_ = 0;  ///< and for how many more bytes.
  std::uint64_t paid_until_ = 0;
};

}  // namespace hither::net::quic
