#pragma once

#include <memory>
#include <stop_token>

#include "base/clock.h"
#include "base/result.h"
#include "net/address.h"
#include "net/connection.h"
#include "net/tls_stream.h"

namespace hither::net {

namespace quic {
class Stream;
}  // namespace quic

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

  /// A stream of a QUIC session whose handshake is done.
  struct Opened {
    std::shared_ptr<quic::Stream> stream;
    std::optional<Certificate> certificate;
    std::optional<Certificate> authority;
    bool has_asked = false;
  };

  /// The same, for Carriers.
  static Result<Line> over_quic(const Address& address, Result<Opened> opened, WallTime now,
                                std::stop_token stop);

  /// Whether the early request of Carriers::open() was sent. Its reply follows the server's first frame.
  [[nodiscard]] bool has_asked() const { return quic_.has_asked; }

  Result<Frame> receive();

  /// Sends the frame, and receives the next.
  Result<Frame> ask(Frame request);

  [[nodiscard]] std::shared_ptr<Connection> into_connection(std::string greeting = {}) &&;

  /// Only over TCP.
  [[nodiscard]] TlsStream& stream() { return *stream_; }

 private:
  Line(Address address, std::stop_token stop) : address_(std::move(address)), stop_(std::move(stop)) {}

  Result<void> connect(const TlsContext& context, Descriptor connected);
  Result<Frame> exchange(std::span<const std::string> outgoing);
  Result<void> flush(Instant deadline);
  Result<void> await_bytes(Instant deadline);
  Result<void> check_date(const std::optional<Certificate>& certificate, WallTime now) const;
  [[nodiscard]] Failure explain(const Error& error) const;

  Address address_;
  std::stop_token stop_;
  std::unique_ptr<TlsStream> stream_;  ///< Null over QUIC.
  Opened quic_;
};

}  // namespace hither::net
