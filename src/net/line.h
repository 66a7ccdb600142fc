#pragma once

#include <memory>
#include <stop_token>

#include "base/clock.h"
#include "base/file.h"
#include "base/result.h"
#include "net/address.h"
#include "net/connection.h"
#include "net/opening.h"
#include "net/tls_context.h"

namespace hither::net {

/// A client's connection in its first moments, while it takes turns with the server. Each call blocks for a
/// few seconds at most, and starts no thread. Errors are whole sentences. Not thread-safe.
class Line {
 public:
  /// Long enough for a lost first packet to be sent twice more.
  static constexpr std::chrono::seconds kPatience{6};

  /// Over TCP. EACCES for a server that `context` does not trust. In TLS 1.3 the server judges our
  /// certificate only afterwards, so its refusal comes from the first receive(). After `stop`, this and later
  /// calls soon fail with ECANCELED. EPROTONOSUPPORT if the two sides disagree about dropping TLS. It makes a
  /// socket unless it is given one that is `connected`.
  static Result<Line> open(const Address& address, const TlsContext& context, WallTime now,
                           std::stop_token stop = {}, Descriptor connected = {});

  /// The same, from the outcome of a handshake on any carrier.
  static Result<Line> over(const Address& address, Result<Opened> opened, WallTime now, std::stop_token stop);

  /// Whether the early request of Carriers::open() was sent. Its reply follows the server's first frame.
  [[nodiscard]] bool has_asked() const { return opened_.has_asked; }

  /// As least_round_trip(). Only TCP can tell.
  [[nodiscard]] Duration round_trip() const { return opened_.opening->round_trip(); }

  Result<Frame> receive();

  /// Sends the frame, and receives the next.
  Result<Frame> ask(Frame request);

  [[nodiscard]] std::shared_ptr<Connection> into_connection(std::string greeting = {}) &&;

 private:
  Line(Address address, Opened opened, std::stop_token stop)
      : address_(std::move(address)), opened_(std::move(opened)), stop_(std::move(stop)) {}

  Result<Frame> receive_by(Instant deadline);

  Address address_;
  Opened opened_;
  std::stop_token stop_;
};

}  // namespace hither::net
