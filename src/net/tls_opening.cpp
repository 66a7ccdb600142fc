#include "net/tls_opening.h"

#include <poll.h>

#include "net/frame_codec.h"
#include "net/socket.h"
#include "net/tls_connection.h"

namespace hither::net {

Result<void> TlsOpening::shake_hands(Instant deadline, const std::stop_token& stop) {
  while (true) {
    HITHER_ASSIGN(const bool done, stream_->handshake());
    HITHER_TRY(flush(deadline, stop));
    if (done) {
      return {};
    }
    HITHER_TRY(await_bytes(deadline, stop));
  }
}

Result<void> TlsOpening::send(Frame frame, Instant deadline, const std::stop_token& stop) {
  HITHER_ASSIGN(const EncodedFrame encoded, encode(std::move(frame)));
  for (const std::string& part : encoded) {
    HITHER_TRY(stream_->write(part));
  }
  return flush(deadline, stop);
}

Result<Frame> TlsOpening::receive(Instant deadline, const std::stop_token& stop) {
  FrameDecoder decoder(kMaximumFrameSize);
  while (true) {
    HITHER_ASSIGN(const std::size_t count, stream_->read(decoder.space()));
    HITHER_ASSIGN(std::optional<Frame> frame, decoder.advance(count));
    if (frame) {
      return *std::move(frame);
    }
    if (count == 0) {
      HITHER_TRY(await_bytes(deadline, stop));
    }
  }
}

Duration TlsOpening::round_trip() const { return least_round_trip(stream_->socket()); }

std::shared_ptr<Connection> TlsOpening::into_connection(Peer peer) {
  peer.carrier = "tcp";
  return make_connection(std::move(stream_), std::move(peer), {});
}

Result<void> TlsOpening::flush(Instant deadline, const std::stop_token& stop) {
  while (true) {
    HITHER_ASSIGN(const bool flushed, stream_->flush());
    if (flushed) {
      return {};
    }
    HITHER_TRY(wait_for(stream_->socket(), POLLOUT, deadline, stop));
  }
}

Result<void> TlsOpening::await_bytes(Instant deadline, const std::stop_token& stop) {
  if (BootClock::now() > deadline) {
    return fail(ETIMEDOUT);
  }
  HITHER_TRY(wait_for(stream_->socket(), POLLIN, deadline, stop));
  HITHER_TRY(stream_->receive());
  return {};
}

}  // namespace hither::net
