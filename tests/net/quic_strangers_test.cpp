// What a QUIC server does for peers that it does not know.
#include <random>

#include "net/quic/gate.h"
#include "net/quic/library.h"
#include "net/quic/session.h"
#include "net/quic_fixture.h"

namespace hither::net {
namespace {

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

}  // namespace
}  // namespace hither::net
