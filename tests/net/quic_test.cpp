// A QUIC session's streams, and the paths that it takes. What it shares with TCP is in connection_test.cpp.
#include <gmock/gmock.h>
#include <poll.h>

#include <list>
#include <random>

#include "net/quic/alarms.h"
#include "net/quic/batches.h"
#include "net/quic_fixture.h"

namespace hither::net {
namespace {

TEST_F(Quic, ConnectionsOfOneClientShareAHandshakeAndCloseApart) {
  End first(dial_relay());
  const End first_server(arrivals.take().connection);
  // Far more than may be open at once.
  for (int round = 0; round < 150; ++round) {
    const End other(dial_relay());
    End server(arrivals.take().connection);
    EXPECT_EQ(server.connection->peer().carrier, "quic");
    other.connection->close();
    EXPECT_EQ(server.closes.take().code, ECONNRESET);
    if (round == 0) {
      relay->take_record();
    }
  }
  EXPECT_EQ(std::ranges::count_if(relay->take_record(), [](const auto& one) { return is(kInitial, one); }),
            0);
  first_server.connection->send({.message = "still here"});
  EXPECT_EQ(first.frames.take().message, "still here");
}

TEST_F(Quic, MoreConnectionsThanOneSessionHoldsGetAnother) {
  std::vector<Line> lines;
  std::vector<Arrival> accepted;
  for (int count = 0; count < 100; ++count) {
    lines.push_back(must(carriers.open(listener->address(), context, wall_time())));
    accepted.push_back(arrivals.take());
  }
  EXPECT_NE(accepted.front().connection->peer().address, accepted.back().connection->peer().address);
}

TEST_F(Quic, ALostPacketOfAChunkHoldsUpNoOtherStream) {
  End small(dial_relay());
  const End small_server(arrivals.take().connection);
  End bulk(dial_relay());
  const End bulk_server(arrivals.take().connection);
  const std::string chunk = random_bytes(kKiB);
  Mailbox<bool> lost;
  relay->set_filter([&, lost](bool to_server, std::string_view datagram) {
    // Neither a probe for the path's size, nor the small frame.
    const bool is_chunk = !to_server && datagram.size() > chunk.size() && datagram.size() < 1200;
    if (is_chunk) {
      lost.put(true);
    }
    return !is_chunk;
  });
  bulk_server.connection->send({.payload = chunk});
  lost.take();
  small_server.connection->send({.message = "recall"});
  EXPECT_EQ(small.frames.take().message, "recall");
  EXPECT_EQ(bulk.frames.size(), 0U);
  relay->set_filter(nullptr);
  EXPECT_TRUE(bulk.frames.take().payload == chunk);
}

TEST_F(Quic, ASmallFrameOvertakesQueuedBulkData) {
  Mailbox<Frame> order;
  std::list<End> servers;
  for (int count = 0; count < 4; ++count) {
    dial_relay()->start({.on_frame = [order](Frame frame) { order.put(std::move(frame)); }});
    servers.emplace_back(arrivals.take().connection);
  }
  // Without acknowledgements no more than the first congestion window leaves. Each frame is less than a turn.
  relay->set_filter([](bool to_server, std::string_view) { return !to_server; });
  for (const End& server : servers) {
    const bool is_last = &server == &servers.back();
    server.connection->send({.payload = std::string(is_last ? 1 : 60 * kKiB, 'x')});
  }
  relay->set_filter(nullptr);
  EXPECT_EQ(order.take().payload.size(), 1U);
}

TEST_F(Quic, AStreamThatIsNotReadHoldsUpNoOther) {
  const End unread(dial_relay());
  const End unread_server(arrivals.take().connection);
  End client(dial_relay());
  const End server(arrivals.take().connection);
  unread.connection->set_paused(true);
  unread_server.connection->send({.payload = std::string(16 * kMiB, 'x')});
  server.connection->send({.payload = std::string(16 * kMiB, 'y')});
  EXPECT_EQ(client.frames.take().payload.size(), 16 * kMiB);
}

TEST_F(Quic, FramesSurviveHeavyLoss) {
  End client(dial_relay());
  End server(arrivals.take().connection);
  relay->set_filter(
      [random = std::mt19937(1)](bool, std::string_view) mutable { return random() % 10 != 0; });
  const std::string bytes = random_bytes(2 * kMiB);
  client.connection->send({.payload = bytes});
  server.connection->send({.payload = bytes});
  EXPECT_TRUE(client.frames.take().payload == bytes);
  EXPECT_TRUE(server.frames.take().payload == bytes);
}

TEST_F(Quic, ANewAddressNeedsNoHandshake) {
  End client(dial_relay());
  End server(arrivals.take().connection);
  server.connection->send({});
  client.frames.take();
  relay->take_record();
  const std::string bytes = random_bytes(4 * kMiB);
  server.connection->send({.payload = bytes});
  relay->change_host("127.0.0.2");
  client.connection->send({.message = "moved"});
  EXPECT_EQ(server.frames.take().message, "moved");
  EXPECT_TRUE(client.frames.take().payload == bytes);

  const End another(dial_relay());
  EXPECT_THAT(arrivals.take().connection->peer().address, testing::StartsWith("127.0.0.2:"));
  EXPECT_EQ(std::ranges::count_if(relay->take_record(), [](const auto& one) { return is(kInitial, one); }),
            0);
}

TEST_F(Quic, APathThatLosesAllLargeDatagramsEndsTheSession) {
  End client(dial_relay());
  End server(arrivals.take().connection);
  relay->set_filter(
      [](bool to_server, std::string_view datagram) { return to_server || datagram.size() < 500; });
  server.connection->send({.payload = std::string(kMiB, 'x')});
  // Like heartbeats.
  while (server.closes.size() == 0) {
    client.connection->send({});
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
  EXPECT_EQ(server.closes.take().code, ETIMEDOUT);
  EXPECT_EQ(client.closes.take().code, ECONNRESET);
}

TEST_F(Quic, ARestartedServerTellsItsEarlierClients) {
  End client(dial_relay());
  const End server(arrivals.take().connection);
  Mailbox<bool> lost;
  relay->set_filter([lost](bool to_server, std::string_view) {
    lost.put(to_server);
    return false;
  });
  restart_server();
  client.connection->send({});
  while (!lost.take()) {
  }
  client.connection->send({});
  while (!lost.take()) {
  }
  EXPECT_EQ(client.closes.size(), 0U);
  relay->set_filter(nullptr);
  client.connection->send({});
  EXPECT_EQ(client.closes.take().code, ECONNRESET);
}

TEST_F(Quic, AServerOnEveryAddressAnswersFromTheOneThatWasCalled) {
  listen({.address = {.host = "0.0.0.0"}});
  EXPECT_OK(carriers.open({.host = "127.0.0.9", .port = listener->address().port}, context, wall_time()));
}

struct QuicBatches : testing::Test {
  std::string receive() {
    std::string all;
    must(wait_for(socket.descriptor(), POLLIN, BootClock::now() + kForEver));
    must(socket.receive([&](const quic::Route&, std::string_view datagram) { all += datagram; }));
    return all;
  }

  quic::UdpSocket socket = must(quic::UdpSocket::bind_to(endpoint_of({.host = "127.0.0.1"})));
  const quic::Route to_itself{.local = socket.local(), .remote = socket.local()};
  const std::string too_large = std::string(64 * kKiB, 'x');
  quic::Batches batches;
};

TEST_F(QuicBatches, AProbeThatIsTooLargeTakesNoOtherDatagramWithIt) {
  batches.add(to_itself, too_large, /*is_probe=*/true);
  batches.add(to_itself, "request", /*is_probe=*/false);
  EXPECT_EQ(batches.send(socket), 0);
  must(socket.send(to_itself, "!", 1));
  EXPECT_THAT(receive(), testing::StartsWith("request"));
}

TEST_F(QuicBatches, AnyOtherThatIsTooLargeIsReported) {
  batches.add(to_itself, too_large, /*is_probe=*/false);
  EXPECT_EQ(batches.send(socket), EMSGSIZE);
  EXPECT_TRUE(batches.empty());
}

TEST(QuicAlarms, ATimerThatASuspendHasDelayedStandsInForNoOther) {
  using std::chrono::seconds;
  const Instant start(kForEver);
  quic::Alarms alarms;
  EXPECT_TRUE(alarms.add(start + seconds(15), start));
  EXPECT_FALSE(alarms.add(start + seconds(16), start + seconds(1)));
  const Instant woken = start + seconds(30);
  EXPECT_TRUE(alarms.add(woken + seconds(1), woken));
  EXPECT_FALSE(alarms.add(woken + seconds(2), woken));
}

}  // namespace
}  // namespace hither::net
