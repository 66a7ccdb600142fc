#pragma once

#include <memory>
#include <optional>
#include <stop_token>

#include "net/certificate.h"
#include "net/connection.h"

namespace hither::net {

/// What a carrier does for a Line. Calls block until the deadline or the stop. An error's message holds only
/// the cause. Not thread-safe.
class Opening {
 public:
  virtual ~Opening() = default;

  virtual Result<void> send(Frame frame, Instant deadline, const std::stop_token& stop) = 0;
  virtual Result<Frame> receive(Instant deadline, const std::stop_token& stop) = 0;

  /// The least that has been seen. Duration::max() from a carrier that cannot tell.
  [[nodiscard]] virtual Duration round_trip() const { return Duration::max(); }

  /// Its last call. It fills in the peer's `carrier`.
  virtual std::shared_ptr<Connection> into_connection(Peer peer) = 0;
};

/// A client's handshake that is done.
struct Opened {
  std::unique_ptr<Opening> opening;
  std::optional<Certificate> certificate;  ///< The server's,
  std::optional<Certificate> authority;    ///< and that of who vouches for it.
  bool has_asked = false;                  ///< A request went with the handshake.
};

}  // namespace hither::net
