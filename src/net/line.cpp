#include "net/line.h"

#include <fmt/core.h>

#include "net/link_errors.h"
#include "net/socket.h"
#include "net/tls_opening.h"

namespace hither::net {
namespace {

Failure disagreement(const Address& address, bool server_drops_tls) {
  return fail(EPROTONOSUPPORT,
              fmt::format("the server at {} runs {} --insecure-no-tls, and this client {}; give that flag on "
                          "both sides, or on neither",
                          address.text(), server_drops_tls ? "with" : "without",
                          server_drops_tls ? "without it" : "with it"));
}

Failure explain(const Address& address, const Error& error) {
  if (error.code == EACCES) {
    return fail(EACCES,
                fmt::format("the server at {} is not the one that invited this client ({}); check the "
                            "address, or join with a new invitation from that server",
                            address.text(), error.describe()));
  }
  return fail(error.code,
              fmt::format("cannot reach the server at {} ({}); check that 'hither serve' is running "
                          "there and that the port is open",
                          address.text(), error.describe()));
}

}  // namespace

Result<Line> Line::open(const Address& address, const TlsContext& context, WallTime now, std::stop_token stop,
                        Descriptor connected) {
  const Instant deadline = BootClock::now() + kPatience;
  Result<Descriptor> socket = connected ? std::move(connected) : connect_to(address, deadline, stop);
  if (!socket) {
    return explain(address, unreachable(socket.error()));
  }
  auto opening = std::make_unique<TlsOpening>(*std::move(socket), context);
  if (const Result<void> shaken = opening->shake_hands(deadline, stop); !shaken) {
    return explain(address, shaken.error());
  }
  const TlsStream& stream = opening->stream();
  const bool drops_tls = stream.server_drops_tls();
  Opened opened{.opening = std::move(opening),
                .certificate = stream.peer_certificate(),
                .authority = stream.peer_authority()};
  HITHER_ASSIGN(Line line, over(address, std::move(opened), now, std::move(stop)));
  if (drops_tls != (context.use() == TlsUse::kDropped)) {
    return disagreement(address, drops_tls);
  }
  return line;
}

Result<Line> Line::over(const Address& address, Result<Opened> opened, WallTime now, std::stop_token stop) {
  if (!opened) {
    return explain(address, opened.error());
  }
  if (const std::optional<Certificate>& shown = opened->certificate;
      !shown || shown->standing(now) >= Standing::kExpired) {
    return fail(EKEYEXPIRED, fmt::format("the certificate of the server at {} is not valid at this date; set "
                                         "the clocks of both machines",
                                         address.text()));
  }
  return Line(address, *std::move(opened), std::move(stop));
}

Result<Frame> Line::receive() { return receive_by(BootClock::now() + kPatience); }

Result<Frame> Line::ask(Frame request) {
  const Instant deadline = BootClock::now() + kPatience;
  request.request_id = 1;
  const Result<void> sent = opened_.opening->send(std::move(request), deadline, stop_);
  return sent ? receive_by(deadline) : explain(address_, sent.error());
}

Result<Frame> Line::receive_by(Instant deadline) {
  Result<Frame> frame = opened_.opening->receive(deadline, stop_);
  return frame ? std::move(frame) : explain(address_, frame.error());
}

std::shared_ptr<Connection> Line::into_connection(std::string greeting) && {
  return opened_.opening->into_connection({.address = address_.text(),
                                           .authority = opened_.authority ? opened_.authority->pem() : "",
                                           .greeting = std::move(greeting)});
}

}  // namespace hither::net
