#pragma once

#include <gtest/gtest.h>

#include "net/carriers.h"
#include "net/listener.h"
#include "net/mailbox.h"
#include "net/socket.h"
#include "net/tls_opening.h"
#include "support/expect.h"
#include "support/reserved_port.h"

namespace hither::net {

inline constexpr std::chrono::hours kForEver{1};

inline Identity make_client(const Authority& authority, const Rights& rights = {.volume = "default"},
                            WallTime made = wall_time()) {
  const Key key = Key::generate();
  return {.key = key, .certificate = authority.certify_client(key, rights, made)};
}

/// For a test of the bytes below the frames.
inline std::unique_ptr<TlsOpening> shake_hands_with(const Address& server, const TlsContext& context) {
  const Instant deadline = BootClock::now() + kForEver;
  auto opening = std::make_unique<TlsOpening>(must(connect_to(server, deadline)), context);
  must(opening->shake_hands(deadline, {}));
  return opening;
}

/// A listener on loopback, and clients of it.
struct Listening : testing::Test {
  void SetUp() override { listen({.address = {.port = port.number}}); }

  void listen(ListenerOptions options) {
    if (options.address.host.empty()) {
      options.address.host = "127.0.0.1";
    }
    listener = must(
        Listener::start(authority, options, [box = arrivals](Arrival next) { box.put(std::move(next)); }));
  }

  [[nodiscard]] TlsContext context_of(const std::optional<Identity>& identity) const {
    return TlsContext::for_client(identity, to_hex(authority.identity().certificate.fingerprint()));
  }

  [[nodiscard]] Result<Line> open(const std::optional<Identity>& identity, WallTime now = wall_time()) const {
    return Carriers(transport()).open(listener->address(), context_of(identity), now);
  }

  [[nodiscard]] std::shared_ptr<Connection> dial() const {
    return must(open(make_client(authority))).into_connection();
  }

  [[nodiscard]] virtual Transport transport() const { return Transport::kTcp; }

  const ReservedPort port = reserve_port();  ///< The first listener's, which another can take over.
  Authority authority = Authority::generate();
  Mailbox<Arrival> arrivals;
  std::unique_ptr<Listener> listener;
};

}  // namespace hither::net
