#include "net/quic/packet_writer.h"

#include <algorithm>
#include <array>

#include "net/quic/library.h"
#include "net/quic/stream.h"

namespace hither::net::quic {
namespace {

using namespace std::chrono_literals;

/// A stream with no more than this to send goes first, so a `stat` or a recall overtakes all bulk data.
constexpr std::size_t kLight = 16 * kKiB;
constexpr std::size_t kTurnSize = 64 * kKiB;

/// A burst is this long at the pacing rate, so that it fits a receive buffer of the default size.
constexpr Duration kBurstTime = 1ms;
constexpr std::size_t kLeastBurst = 10;

/// A sender that was woken late may make up for this much.
constexpr Duration kPacingCredit = 3ms;

/// ngtcp2 lets a packet go this long before its time, and would not count that against the next.
constexpr Duration kLibraryLeeway = 1ms;

constexpr Duration kFullSocketPause = 500us;

std::size_t sendable(Stream& stream) {
  return stream.shut || stream.blocked || stream.id == Stream::kUnopened ? 0 : stream.outgoing().unsent();
}

/// In bytes a nanosecond, as ngtcp2 works it out.
double pacing_rate(const ngtcp2_conn_stat& state) {
  constexpr double kWindowGain = 1.25;
  return state.pacing_rate > 0
             ? state.pacing_rate
             : kWindowGain * static_cast<double>(state.cwnd) / static_cast<double>(state.smoothed_rtt + 1);
}

}  // namespace

PacketWriter::Outcome PacketWriter::write(ngtcp2_conn* connection, const Streams& streams,
                                          UdpSocket& socket) {
  Outcome outcome;
  send_batches(socket, outcome);
  if (!batches_.empty()) {
    return outcome;
  }
  const ngtcp2_tstamp now = ticks_now();
  const ngtcp2_conn_stat before = state_of(connection);
  const double rate = pacing_rate(before);
  const auto burst = static_cast<std::size_t>(
      std::clamp<double>(rate * static_cast<double>(ticks(kBurstTime)) / kLargestDatagram, kLeastBurst,
                         UdpSocket::kMostDatagrams));
  std::size_t count = 0;
  for (Route route; count < burst; ++count) {
    const std::ptrdiff_t size = write_packet(connection, streams, route, now);
    if (size <= 0) {
      outcome.failure = static_cast<int>(size);
      break;
    }
    const std::string_view datagram(packet_.data(), static_cast<std::size_t>(size));
    batches_.add(route, datagram, datagram.size() > ngtcp2_conn_get_path_max_tx_udp_payload_size(connection));
  }
  // Acknowledgements are not in flight, and are not paced. A handshake's packets leave the count with their
  // keys.
  const std::uint64_t in_flight = state_of(connection).bytes_in_flight;
  pace(connection, in_flight - std::min(in_flight, before.bytes_in_flight), rate, now);
  if (count == burst) {
    outcome.again_in = Duration(paid_until_ > now ? paid_until_ - now : 0);
  }
  send_batches(socket, outcome);
  return outcome;
}

Stream* PacketWriter::choose(const Streams& streams) {
  for (const auto& stream : streams) {
    if (const std::size_t size = sendable(*stream); size != 0 && size <= kLight) {
      return stream.get();
    }
  }
  for (std::size_t tried = 0; !streams.empty() && tried <= streams.size(); ++tried) {
    Stream& stream = *streams[turn_ % streams.size()];
    if (turn_left_ >= kLargestDatagram && sendable(stream) != 0) {
      turn_left_ -= kLargestDatagram;
      return &stream;
    }
    ++turn_;
    turn_left_ = kTurnSize;
  }
  return nullptr;
}

/// Returns the size of the datagram in `packet_`, 0 if none may go now, or an error of ngtcp2.
std::ptrdiff_t PacketWriter::write_packet(ngtcp2_conn* connection, const Streams& streams, Route& route,
                                          std::uint64_t now) {
  constexpr std::size_t kMostParts = 16;
  packet_.resize(kLargestDatagram);
  ngtcp2_path_storage path;
  ngtcp2_path_storage_zero(&path);
  while (true) {
    Stream* stream = choose(streams);
    std::array<std::string_view, kMostParts> room;
    std::array<ngtcp2_vec, kMostParts> vectors{};
    const std::span parts = stream != nullptr ? stream->outgoing().peek(room) : std::span<std::string_view>();
    std::ranges::transform(parts, vectors.begin(), vector_of);
    ngtcp2_ssize taken = 0;
    const ngtcp2_ssize size =
        ngtcp2_conn_writev_stream(connection, &path.path, nullptr, writable_octets(packet_), packet_.size(),
                                  &taken, NGTCP2_WRITE_STREAM_FLAG_MORE, stream != nullptr ? stream->id : -1,
                                  vectors.data(), parts.size(), now);
    if (stream != nullptr && taken > 0) {
      stream->note_sent(static_cast<std::size_t>(taken));
    }
    if (stream != nullptr && size == NGTCP2_ERR_STREAM_DATA_BLOCKED) {
      stream->blocked = true;
    } else if (stream != nullptr &&
               (size == NGTCP2_ERR_STREAM_SHUT_WR || size == NGTCP2_ERR_STREAM_NOT_FOUND)) {
      stream->shut = true;
    } else if (size != NGTCP2_ERR_WRITE_MORE) {
      route = size > 0 ? route_of(path.path) : Route();
      return size;
    }
  }
}

void PacketWriter::send_batches(UdpSocket& socket, Outcome& outcome) {
  if (const int refusal = batches_.send(socket); refusal != 0) {
    outcome.socket_error = refusal;
  }
  if (!batches_.empty()) {
    outcome.again_in = kFullSocketPause;
  }
}

/// Gives ngtcp2 the time from which these bytes count. It then holds back all but acknowledgements until they
/// are paid for.
void PacketWriter::pace(ngtcp2_conn* connection, std::size_t bytes, double rate, std::uint64_t now) {
  if (bytes != 0) {
    const std::uint64_t from = std::max(paid_until_, now - ticks(kPacingCredit));
    ngtcp2_conn_update_pkt_tx_time(connection, from + ticks(kLibraryLeeway));
    paid_until_ = from + static_cast<std::uint64_t>(static_cast<double>(bytes) / rate);
  }
}

}  // namespace hither::net::quic
