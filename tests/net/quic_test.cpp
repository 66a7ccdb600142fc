// What is particular to QUIC. What it shares with TCP is in connection_test.cpp.
#include <gmock/gmock.h>

#include <list>
#include <random>

#include "net/listening.h"
#include "net/messages.h"
#include "net/quic/client.h"
#include "net/quic/gate.h"
#include "net/quic/library.h"
#include "net/quic/session.h"
#include "net/udp_relay.h"
#include "support/temp_folder.h"

namespace hither::net {
namespace {

using testing::HasSubstr;

enum PacketType : std::uint8_t { kInitial = 0xc0, kRetry = 0xf0 };

bool is(PacketType type, std::string_view datagram) {
  return (static_cast<unsigned char>(datagram[0]) & 0xf0U) == type;
}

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

  quic::Resumption earn_resumption() {
    const auto stream = start_session({})->open(std::nullopt);
    End server(arrivals.take().connection);
    quic::Resumption earned;
    while (earned.ticket.empty() || earned.token.empty()) {
      earned = resumptions.take();
    }
    stream->close();
    server.closes.take();
    return earned;
  }

  /// The server hears only the client's first flight, so its handshake never ends.
  void withhold_answers() {
    relay->set_filter([](bool to_server, std::string_view) { return to_server; });
  }

  /// Returns once the server's thread has dealt with all that the relay has passed on.
  void settle() {
    const End other(dial());
    End(arrivals.take().connection).connection->close();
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

TEST_F(Quic, AResumedGreetingArrivesBeforeTheHandshakeEnds) {
  const quic::Resumption resumption = earn_resumption();
  withhold_answers();
  const auto stream = start_session(resumption)->open(make_frame(proto::VERB_GREET));
  End server(arrivals.take().connection);
  EXPECT_EQ(server.connection->peer().client, identity.key.id());
  EXPECT_EQ(server.frames.take().verb, proto::VERB_GREET);
}

TEST_F(Quic, AnEarlyRequestForALeaseWaitsForTheHandshake) {
  const quic::Resumption resumption = earn_resumption();
  withhold_answers();
  const auto stream = start_session(resumption)->open(make_frame(proto::VERB_ACQUIRE));
  End server(arrivals.take().connection);
  settle();
  EXPECT_EQ(server.frames.size(), 0U);
  relay->set_filter(nullptr);
  EXPECT_EQ(server.frames.take().verb, proto::VERB_ACQUIRE);
}

TEST_F(Quic, AReplayedChangeIsNeverDelivered) {
  const quic::Resumption resumption = earn_resumption();
  relay->take_record();
  auto stream = start_session(resumption)->open(make_frame(proto::VERB_COMMIT));
  End server(arrivals.take().connection);
  server.frames.take();
  stream.reset();
  server.closes.take();

  for (const std::string& datagram : relay->take_record()) {
    relay->send_to_server(datagram);
  }
  End replayed(arrivals.take().connection);
  listener.reset();
  replayed.closes.take();
  EXPECT_EQ(replayed.frames.size(), 0U);
}

TEST_F(Quic, EarlyDataThatARestartedServerRefusesIsSentAgain) {
  const quic::Resumption resumption = earn_resumption();
  restart_server();
  const auto stream = start_session(resumption)->open(Frame{.verb = proto::VERB_GREET, .message = "once"});
  End server(arrivals.take().connection);
  must(stream->await_server(BootClock::now() + kForEver, {}));
  stream->send({.message = "next"});
  EXPECT_EQ(server.frames.take().message, "once");
  EXPECT_EQ(server.frames.take().message, "next");
}

TEST_F(Quic, AResumedSessionGivesATicketThatStillNamesTheClient) {
  quic::Resumption resumption = earn_resumption();
  for (int round = 0; round < 3; ++round) {
    const auto stream = start_session(resumption)->open(std::nullopt);
    End server(arrivals.take().connection);
    EXPECT_EQ(server.connection->peer().client, identity.key.id());
    EXPECT_EQ(must(stream->await_server(BootClock::now() + kForEver, {})).authority.pem(),
              authority.identity().certificate.pem());
    for (const std::string used = resumption.ticket; resumption.ticket == used;) {
      resumption = resumptions.take();
    }
    stream->close();
    server.closes.take();
  }
}

TEST_F(Quic, AnOverheardTicketMakesNobodyItsHolder) {
  // GnuTLS packs a ticket's lifetime of a day, and then what disguises its age. With a wrong age the server
  // turns the ticket down before it has asked for the ticket's secret.
  quic::Resumption overheard = earn_resumption();
  const std::size_t lifetime = overheard.ticket.rfind(std::string_view("\0\1\x51\x80", 4));
  ASSERT_NE(lifetime, std::string::npos);
  overheard.ticket[lifetime + 4] ^= '\x40';
  context = context_of(std::nullopt);
  const auto stream = start_session(overheard)->open(make_frame(proto::VERB_GREET));
  const Arrival arrival = arrivals.take();
  EXPECT_FALSE(arrival.certificate);
  EXPECT_EQ(arrival.connection->peer().client, "");
}

TEST_F(Quic, TlsAfterTheHandshakeEndsOnlyThatSession) {
  struct Insides : quic::Session {
    using Session::connection;
  };
  context = context_of(std::nullopt);
  const std::string_view key_update("\x18\0\0\1\0", 5);
  const std::string_view start_of_a_huge_message("\x04\xff\xff\xff", 4);
  for (const std::string_view message : {key_update, start_of_a_huge_message}) {
    const std::shared_ptr<quic::Client> client = start_session({});
    const auto stream = client->open(std::nullopt);
    End server(arrivals.take().connection);
    auto& session = dynamic_cast<quic::Session&>(*client);
    run_and_wait(session.loop(), [&] {
      ngtcp2_conn_submit_crypto_data((session.*&Insides::connection)(), NGTCP2_CRYPTO_LEVEL_APPLICATION,
                                     quic::octets(message), message.size());
    });
    session.wake();
    EXPECT_EQ(server.closes.take().code, EPROTO);
  }
  EXPECT_OK(open(std::nullopt));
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

TEST_F(Quic, TicketsOutlastTheProcessButNotTheCertificate) {
  const TempFolder folder;
  const auto goes_early = [&](const Identity& holder) {
    Carriers fresh(Transport::kQuic, folder.path());
    Line line = must(
        fresh.open(relay->address(), context_of(holder), wall_time(), {}, make_frame(proto::VERB_GREET)));
    End server(arrivals.take().connection);
    // The second answer follows the ticket.
    for (int round = 0; round < 2; ++round) {
      server.connection->send({});
      must(line.ask({}));
      server.frames.take();
    }
    const bool has_asked = line.has_asked();
    std::move(line).into_connection()->close();
    server.closes.take();
    return has_asked;
  };
  EXPECT_FALSE(goes_early(identity));
  EXPECT_TRUE(goes_early(identity));
  EXPECT_FALSE(
      goes_early({.key = identity.key,
                  .certificate = authority.certify_client(identity.key, {.volume = "v"}, wall_time())}));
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

TEST_F(Quic, NewcomersPushOutTheOldestGuestButNoClient) {
  listen({.guest_time = kForEver, .most_guests = 1});
  const End client(dial());
  End server(arrivals.take().connection);
  const Line first = must(open(std::nullopt));
  End guest(arrivals.take().connection);
  const Line second = must(open(std::nullopt));
  EXPECT_EQ(guest.closes.take().code, ECONNABORTED);
  client.connection->send({.message = "still here"});
  EXPECT_EQ(server.frames.take().message, "still here");
}

TEST_F(Quic, GuestsMayOnlySendSmallFrames) {
  const End guest(must(open(std::nullopt)).into_connection());
  End server(arrivals.take().connection);
  guest.connection->send({.payload = std::string(kGuestFrameSize + 1, 'x')});
  EXPECT_EQ(server.closes.take().code, EMSGSIZE);
}

TEST_F(Quic, AServerOnEveryAddressAnswersFromTheOneThatWasCalled) {
  listen({.address = {.host = "0.0.0.0"}});
  EXPECT_OK(carriers.open({.host = "127.0.0.9", .port = listener->address().port}, context, wall_time()));
}

TEST_F(Quic, TheUsualChoiceIsTcpOnlyForAServerThatIsNear) {
  Carriers usual(Transport::kUsual);
  const auto carrier_to = [&](const Address& address) {
    return End(must(usual.open(address, context, wall_time())).into_connection()).connection->peer().carrier;
  };
  EXPECT_EQ(carrier_to(listener->address()), "tcp");
  EXPECT_EQ(carrier_to(relay->address()), "quic");
}

/// With a real client's first datagram.
struct Gates : Quic {
  std::string first_datagram() {
    Mailbox<std::string> heard;
    relay->set_filter([heard](bool, std::string_view datagram) {
      heard.put(std::string(datagram));
      return false;
    });
    const auto stream = start_session({.token = token})->open(std::nullopt);
    return heard.take();
  }

  const quic::Gate gate{"secret"};
  const quic::Endpoint sender = endpoint_of({.host = "127.0.0.1", .port = 1000});
  std::string token;
};

TEST_F(Gates, AnUnprovenAddressGetsOnlyASmallRetry) {
  const std::string initial = first_datagram();
  const quic::Gate::Verdict verdict = gate.judge(sender, initial);
  EXPECT_FALSE(verdict.newcomer);
  ASSERT_TRUE(is(kRetry, verdict.answer));
  EXPECT_LT(verdict.answer.size(), initial.size() / 4);
  EXPECT_EQ(gate.judge(sender, initial.substr(0, 1199)).answer, "");
}

TEST_F(Gates, ATokenIsGoodOnlyFromItsHost) {
  token = gate.address_token(sender);
  const std::string initial = first_datagram();
  EXPECT_TRUE(gate.judge(sender, initial).newcomer);
  EXPECT_FALSE(gate.judge(endpoint_of({.host = "127.0.0.2", .port = 1000}), initial).newcomer);
  EXPECT_FALSE(quic::Gate("secret").judge(sender, initial).newcomer);
}

TEST_F(Gates, OnlyItsOwnIdsGetAReset) {
  const std::string own = "@" + gate.make_id() + std::string(30, 'x');
  const std::string reset = gate.judge(sender, own).answer;
  EXPECT_TRUE(reset.ends_with(gate.reset_token(quic::Gate::destination(own))));
  EXPECT_LT(reset.size(), own.size());
  EXPECT_EQ(quic::Gate("another").judge(sender, own).answer, "");
  EXPECT_EQ(gate.judge(sender, reset).answer, "");
}

TEST_F(Gates, StrayAndSpoiltDatagramsAdmitNobodyAndHarmNoClient) {
  const std::string initial = first_datagram();
  End client(dial());
  const End server(arrivals.take().connection);
  std::mt19937 random(1);
  for (int round = 0; round < 5000; ++round) {
    std::string stray = initial.substr(0, round % 2 == 0 ? initial.size() : 1 + random() % initial.size());
    for (unsigned count = 1 + random() % 4; count > 0; --count) {
      stray[random() % std::min<std::size_t>(stray.size(), 48)] = static_cast<char>(random());
    }
    const quic::Gate::Verdict verdict = gate.judge(sender, stray);
    ASSERT_FALSE(verdict.newcomer);
    ASSERT_LT(verdict.answer.size(), stray.size());
    relay->send_to_server(stray);
  }
  server.connection->send({.message = "still here"});
  EXPECT_EQ(client.frames.take().message, "still here");
  EXPECT_EQ(arrivals.size(), 0U);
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
