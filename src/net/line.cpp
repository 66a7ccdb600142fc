#include "net/line.h"

#include <fmt/core.h>
#include <poll.h>

#include "net/frame_codec.h"
#include "net/socket.h"
#include "net/tls_connection.h"

namespace hither::net {
namespace {

/// Long enough for TCP to send a lost SYN twice more.
constexpr std::chrono::seconds kPatience{6};

Failure disagreement(const Address& address, bool server_drops_tls) {
  return fail(EPROTONOSUPPORT,
              fmt::format("the server at {} runs {} --insecure-no-tls, and this client {}; give that flag on "
                          "both sides, or on neither",
                          address.text(), server_drops_tls ? "with" : "without",
                          server_drops_tls ? "without it" : "with it"));
}

}  // namespace

Result<Line> Line::open(const Address& address, const TlsContext& context, WallTime now,
                        std::stop_token stop) {
  Line line(address, std::move(stop));
  if (const Result<void> connected = line.connect(context); !connected) {
    return line.explain(connected.error());
  }
  const std::optional<Certificate> certificate = line.stream_->peer_certificate();
  if (!certificate || certificate->standing(now) >= Standing::kExpired) {
    return fail(EKEYEXPIRED, fmt::format("the certificate of the server at {} is not valid at this date; set "
                                         "the clocks of both machines",
                                         address.text()));
  }
  if (const bool drops = line.stream_->server_drops_tls(); drops != (context.use() == TlsUse::kDropped)) {
    return disagreement(address, drops);
  }
  return line;
}

Result<Frame> Line::receive() {
  Result<Frame> frame = exchange({});
  return frame ? std::move(frame) : explain(frame.error());
}

Result<Frame> Line::ask(Frame request) {
  request.request_id = 1;
  HITHER_ASSIGN(const EncodedFrame encoded, encode(std::move(request)));
  Result<Frame> reply = exchange(encoded);
  return reply ? std::move(reply) : explain(reply.error());
}

std::shared_ptr<Connection> Line::into_connection() && {
  const std::optional<Certificate> authority = stream_->peer_authority();
  return make_connection(std::move(stream_),
                         {.address = address_.text(), .authority = authority ? authority->pem() : ""}, {});
}

Result<void> Line::connect(const TlsContext& context) {
  const Instant deadline = BootClock::now() + kPatience;
  Result<Descriptor> socket = connect_to(address_, deadline, stop_);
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
