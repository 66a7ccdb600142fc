#pragma once

#include "net/opening.h"
#include "net/tls_stream.h"

namespace hither::net {

/// An Opening over TCP. It starts no thread.
class TlsOpening final : public Opening {
 public:
  TlsOpening(Descriptor connected, const TlsContext& context)
      : stream_(std::make_unique<TlsStream>(std::move(connected), context)) {}

  /// Comes first.
  Result<void> shake_hands(Instant deadline, const std::stop_token& stop);

  Result<void> send(Frame frame, Instant deadline, const std::stop_token& stop) override;
  Result<Frame> receive(Instant deadline, const std::stop_token& stop) override;
  [[nodiscard]] Duration round_trip() const override;
  std::shared_ptr<Connection> into_connection(Peer peer) override;

  [[nodiscard]] TlsStream& stream() { return *stream_; }

 private:
  Result<void> flush(Instant deadline, const std::stop_token& stop);
  Result<void> await_bytes(Instant deadline, const std::stop_token& stop);

  std::unique_ptr<TlsStream> stream_;
};

}  // namespace hither::net
