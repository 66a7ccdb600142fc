// The choice between TCP and QUIC.
#include <gmock/gmock.h>
#include <poll.h>
#include <sys/socket.h>

#include "net/quic_fixture.h"
#include "support/temp_folder.h"

namespace hither::net {
namespace {

using testing::HasSubstr;

/// The relay stands for a distant server, since it does not answer on TCP.
struct UsualChoice : Quic {
  End dial_usual(const Address& address) {
    return End(must(usual.open(address, context, wall_time())).into_connection());
  }

  Carriers usual{Transport::kUsual};
};

TEST_F(UsualChoice, IsTcpOnlyForAServerThatIsNear) {
  EXPECT_EQ(dial_usual(listener->address()).connection->peer().carrier, "tcp");
  EXPECT_EQ(dial_usual(relay->address()).connection->peer().carrier, "quic");
}

TEST_F(UsualChoice, TriesTcpAgainOnlyOnceItsQuicSessionHasEnded) {
  End first = dial_usual(relay->address());
  ASSERT_EQ(::listen(relay->tcp_socket().get(), SOMAXCONN), 0);
  End second = dial_usual(relay->address());
  EXPECT_EQ(second.connection->peer().carrier, "quic");
  EXPECT_ERRNO(wait_for(relay->tcp_socket(), POLLIN, BootClock::now()), ETIMEDOUT);

  restart_server();
  first.closes.take();
  second.closes.take();
  // Nobody shakes hands on that port, so this dial waits until it is stopped.
  const std::jthread third([this](const std::stop_token& stop) {
    std::ignore = usual.open(relay->address(), context, wall_time(), stop);
  });
  EXPECT_OK(wait_for(relay->tcp_socket(), POLLIN, BootClock::now() + kForEver));
}

/// A server whose UDP port swallows everything.
struct BlockedUdp : Listening {
  void SetUp() override {
    Listening::SetUp();
    const Address address = listener->address();
    listener.reset();
    hole = must(quic::UdpSocket::bind_to(endpoint_of(address)));
    listen({.address = address});
  }

  std::size_t take_swallowed() {
    std::size_t count = 0;
    while (must(hole.receive([&](const quic::Route&, std::string_view) { ++count; }))) {
    }
    return count;
  }

  std::string carrier_of_auto(WallTime now) {
    Carriers fresh(Transport::kAuto, folder.path());
    const End client(must(fresh.open(listener->address(), context_of(std::nullopt), now)).into_connection());
    return client.connection->peer().carrier;
  }

  const TempFolder folder;
  quic::UdpSocket hole;
};

TEST_F(BlockedUdp, QuicSaysSo) {
  const Result<Line> line =
      Carriers(Transport::kQuic).open(listener->address(), context_of(std::nullopt), wall_time());
  ASSERT_FALSE(line);
  EXPECT_THAT(line.error().message, HasSubstr("answers on TCP but not on UDP"));
}

TEST_F(BlockedUdp, AutoFallsBackAndRemembersForAWhile) {
  const WallTime now = wall_time();
  EXPECT_EQ(carrier_of_auto(now), "tcp");
  EXPECT_GT(take_swallowed(), 0U);
  EXPECT_EQ(carrier_of_auto(now + std::chrono::minutes(9)), "tcp");
  EXPECT_EQ(take_swallowed(), 0U);

  const Address address = listener->address();
  hole = {};
  listener.reset();
  listen({.address = address});
  EXPECT_EQ(carrier_of_auto(now + std::chrono::minutes(11)), "quic");
}

}  // namespace
}  // namespace hither::net
