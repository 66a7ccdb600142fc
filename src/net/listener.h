#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "base/clock.h"
#include "base/result.h"
#include "net/address.h"
#include "net/authority.h"
#include "net/connection.h"
#include "net/tls_context.h"

namespace hither::net {

/// A peer that has finished its handshake. Unless its certificate is valid now, it is a guest: its frames
/// must be small, and the listener closes the connection when its time is up.
struct Arrival {
  std::shared_ptr<Connection> connection;  ///< Not yet started.
  std::optional<Certificate> certificate;  ///< Signed by our authority, for a client.
  Standing standing = Standing::kLapsed;   ///< Of the certificate, if there is one.
  std::optional<Certificate> authority;    ///< Which signed it, for a listener that trusts several.
};

inline constexpr std::size_t kGuestFrameSize = 16 * kKiB;

struct ListenerOptions {
  Address address;  ///< Port 0 takes any that is free.
  WallClock clock = wall_time;
  Duration guest_time = std::chrono::seconds(15);  ///< For the handshake, and all that a guest does after.
  std::size_t most_guests = 256;                   ///< With handshakes. One more pushes out the oldest.
  std::size_t backlog = 64 * kMiB;  ///< A connection is not read from while more than this waits to be sent.
  bool drops_tls = false;  ///< After the handshake, for the clients that ask. A server then has no QUIC.
};

/// Accepts connections over TCP and, on the same port number, over QUIC, under a server certificate that it
/// makes and renews itself.
class Listener {
 public:
  /// `on_arrival` runs on network threads, on two at once, and must not block.
  static Result<std::unique_ptr<Listener>> start(Authority authority, ListenerOptions options,
                                                 std::function<void(Arrival)> on_arrival);

  /// The same for a proxy, which brings its certificates, and has only TCP.
  static Result<std::unique_ptr<Listener>> start(TlsContext context, ListenerOptions options,
                                                 std::function<void(Arrival)> on_arrival);

  /// Frees the port, and closes the guests and whatever came by QUIC. No on_arrival follows. Not to be run on
  /// a network thread.
  virtual ~Listener() = default;

  /// With the port that was bound.
  [[nodiscard]] virtual const Address& address() const = 0;
};

}  // namespace hither::net
