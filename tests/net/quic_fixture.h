#pragma once

#include "net/listening.h"
#include "net/quic/client.h"
#include "net/udp_relay.h"

namespace hither::net {

enum PacketType : std::uint8_t { kInitial = 0xc0, kRetry = 0xf0 };

inline bool is(PacketType type, std::string_view datagram) {
  return (static_cast<unsigned char>(datagram[0]) & 0xf0U) == type;
}

/// A listener, and a relay in front of it.
struct Quic : Listening {
  void SetUp() override {
    Listening::SetUp();
    relay.emplace(listener->address());
  }

  [[nodiscard]] Transport transport() const override { return Transport::kQuic; }

  /// A stream of the one session that goes through the relay.
  std::shared_ptr<Connection> dial_relay() {
    return must(carriers.open(relay->address(), context, wall_time())).into_connection();
  }

  std::shared_ptr<quic::Client> start_session(const quic::Resumption& resumption) {
    return must(
        quic::Client::start(endpoint_of(relay->address()), quic::make_credentials(context), resumption,
                            [box = resumptions](quic::Resumption next) { box.put(std::move(next)); }));
  }

  void restart_server() {
    const Address address = listener->address();
    listener.reset();
    listen({.address = address});
  }

  Identity identity = make_client(authority);
  TlsContext context = context_of(identity);
  Carriers carriers{Transport::kQuic};
  Mailbox<quic::Resumption> resumptions;
  std::optional<UdpRelay> relay;
};

}  // namespace hither::net
