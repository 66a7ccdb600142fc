// Tickets and early data.
#include "net/messages.h"
#include "net/quic_fixture.h"
#include "support/temp_folder.h"

namespace hither::net {
namespace {

struct QuicResumption : Quic {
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
};

TEST_F(QuicResumption, AResumedGreetingArrivesBeforeTheHandshakeEnds) {
  const quic::Resumption resumption = earn_resumption();
  withhold_answers();
  const auto stream = start_session(resumption)->open(make_frame(proto::VERB_GREET));
  End server(arrivals.take().connection);
  EXPECT_EQ(server.connection->peer().client, identity.key.id());
  EXPECT_EQ(server.frames.take().verb, proto::VERB_GREET);
}

TEST_F(QuicResumption, AnEarlyRequestForALeaseWaitsForTheHandshake) {
  const quic::Resumption resumption = earn_resumption();
  withhold_answers();
  const auto stream = start_session(resumption)->open(make_frame(proto::VERB_ACQUIRE));
  End server(arrivals.take().connection);
  settle();
  EXPECT_EQ(server.frames.size(), 0U);
  relay->set_filter(nullptr);
  EXPECT_EQ(server.frames.take().verb, proto::VERB_ACQUIRE);
}

TEST_F(QuicResumption, AReplayedChangeIsNeverDelivered) {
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

TEST_F(QuicResumption, EarlyDataThatARestartedServerRefusesIsSentAgain) {
  const quic::Resumption resumption = earn_resumption();
  restart_server();
  const auto stream = start_session(resumption)->open(Frame{.verb = proto::VERB_GREET, .message = "once"});
  End server(arrivals.take().connection);
  must(stream->await_server(BootClock::now() + kForEver, {}));
  stream->send({.message = "next"});
  EXPECT_EQ(server.frames.take().message, "once");
  EXPECT_EQ(server.frames.take().message, "next");
}

TEST_F(QuicResumption, AResumedSessionGivesATicketThatStillNamesTheClient) {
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

TEST_F(QuicResumption, AnOverheardTicketMakesNobodyItsHolder) {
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

TEST_F(QuicResumption, TicketsOutlastTheProcessButNotTheCertificate) {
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

}  // namespace
}  // namespace hither::net
