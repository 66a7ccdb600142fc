#include "net/line.h"

#include <fmt/core.h>
#include <poll.h>

#include "net/frame_codec.h"
#include "net/quic/stream.h"
#include "net/socket.h"
#include "net/tls_connection.h"

namespace hither::net {
namespace {

Failure disagreement(const Address& address, bool server_drops_tls) {
  return fail(EPROTONOSUPPORT,
              fmt::format("the server at {} runs {} --insecure-no-tls, and this client {}; give that flag on "
                          "both sides, or on neither",
                          address.text(), server_drops_tls ? "with" : "without",
                          server_drops_tls ? "without it" : "with it"));
}

}  // namespace

Result<Line> Line::open(const Address& address, const TlsContext& context, WallTime now, std::stop_token stop,
                        Descriptor connected) {
  Line line(address, std::move(stop));
  if (const Result<void> shaken = line.connect(context, std::move(connected)); !shaken) {
    return line.explain(shaken.error());
  }
  HITHER_TRY(line.check_date(line.stream_->peer_certificate(), now));
  if (const bool drops = line.stream_->server_drops_tls(); drops != (context.use() == TlsUse::kDropped)) {
    return disagreement(address, drops);
  }
  return line;
}

Result<Line> Line::over_quic(const Address& address, Result<Opened> opened, WallTime now,
                             std::stop_token stop) {
  Line line(address, std::move(stop));
  if (!opened) {
    return line.explain(opened.error());
  }
  line.quic_ = *std::move(opened);
  HITHER_TRY(line.check_date(line.quic_.certificate, now));
  return line;
}

Result<void> Line::check_date(const std::optional<Certificate>& certificate, WallTime now) const {
  if (!certificate || certificate->standing(now) >= Standing::kExpired) {
    return fail(EKEYEXPIRED, fmt::format("the certificate of the server at {} is not valid at this date; set "
                                         "the clocks of both machines",
                                         address_.text()));
  }
  return {};
}

Result<Frame> Line::receive() {
  Result<Frame> frame = stream_ ? exchange({}) : quic_.stream->receive(BootClock::now() + kPatience, stop_);
  return frame ? std::move(frame) : explain(frame.error());
}

Result<Frame> Line::ask(Frame request) {
  request.request_id = 1;
  if (!stream_) {
    quic_.stream->send(std::move(request));
    return receive();
  }
  HITHER_ASSIGN(const EncodedFrame encoded, encode(std::move(request)));
  Result<Frame> reply = exchange(encoded);
  return reply ? std::move(reply) : explain(reply.error());
}

std::shared_ptr<Connection> Line::into_connection(std::string greeting) && {
  const std::optional<Certificate> authority = stream_ ? stream_->peer_authority() : quic_.authority;
  Peer peer{.address = address_.text(),
            .authority = authority ? authority->pem() : "",
            .greeting = std::move(greeting),
            .carrier = stream_ ? "tcp" : "quic"};
  if (stream_) {
    return make_connection(std::move(stream_), std::move(peer), {});
  }
  quic_.stream->set_peer(std::move(peer));
  return std::move(quic_.stream);
}

Result<void> Line::connect(const TlsContext& context, Descriptor connected) {
  const Instant deadline = BootClock::now() + kPatience;
  Result<Descriptor> socket = connected ? std::move(connected) : connect_to(address_, deadline, stop_);
  if (!socket) {
    // A firewall's EACCES is no refusal by the server.
    return fail(socket.error().code == EACCES ? EHOSTUNREACH : socket.error().code,
                socket.error().describe());
  }
  stream_ = std::make_unique<TlsStream>(*std::move(socket), context);
  while (true) {
    HITHER_ASSIGN(const bool done, stream_->handshake());
    HITHER_TRY(flush(deadline));
    if (done) {
      return {};
    }
    HITHER_TRY(await_bytes(deadline));
  }
}

Result<Frame> Line::exchange(std::span<const std::string> outgoing) {
  const Instant deadline = BootClock::now() + kPatience;
  for (const std::string& part : outgoing) {
    HITHER_TRY(stream_->write(part));
  }
  HITHER_TRY(flush(deadline));
  FrameDecoder decoder(kMaximumFrameSize);
  while (true) {
    HITHER_ASSIGN(const std::size_t count, stream_->read(decoder.space()));
    HITHER_ASSIGN(std::optional<Frame> frame, decoder.advance(count));
    if (frame) {
      return *std::move(frame);
    }
    if (count == 0) {
      HITHER_TRY(await_bytes(deadline));
    }
  }
}

Result<void> Line::flush(Instant deadline) {
  while (true) {
    HITHER_ASSIGN(const bool flushed, stream_->flush());
    if (flushed) {
      return {};
    }
    HITHER_TRY(wait_for(stream_->socket(), POLLOUT, deadline, stop_));
  }
}

Result<void> Line::await_bytes(Instant deadline) {
  if (BootClock::now() > deadline) {
    return fail(ETIMEDOUT);
  }
  HITHER_TRY(wait_for(stream_->socket(), POLLIN, deadline, stop_));
  HITHER_TRY(stream_->receive());
  return {};
}

Failure Line::explain(const Error& error) const {
  if (error.code == EACCES) {
    return fail(EACCES,
                fmt::format("the server at {} is not the one that invited this client ({}); check the "
                            "address, or join with a new invitation from that server",
                            address_.text(), error.describe()));
  }
  return fail(error.code,
              fmt::format("cannot reach the server at {} ({}); check that 'hither serve' is running "
                          "there and that the port is open",
                          address_.text(), error.describe()));
}

}  // namespace hither::net
