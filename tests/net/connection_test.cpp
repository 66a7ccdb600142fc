#include <gtest/gtest.h>
#include <poll.h>
#include <sys/socket.h>

#include <thread>

#include "net/frame_codec.h"
#include "net/listening.h"
#include "net/socket.h"

namespace hither::net {
namespace {

/// Blocks until the server hangs up, and returns whether it did.
bool reaches_end(const Descriptor& socket) {
  std::array<char, kKiB> bytes{};
  while (wait_for(socket, POLLIN, BootClock::now() + kForEver)) {
    if (recv(socket.get(), bytes.data(), bytes.size(), 0) <= 0) {
      return true;
    }
  }
  return false;
}

struct Tls : Listening {
  [[nodiscard]] Descriptor plain_socket() const {
    return must(connect_to(listener->address(), BootClock::now() + kForEver));
  }

  /// Why the server closes a connection that is sent these bytes.
  int reaction_to(const std::optional<Identity>& identity, std::string_view bytes) {
    const auto client = shake_hands_with(listener->address(), context_of(identity));
    End server(arrivals.take().connection);
    must(client->stream().write(bytes));
    must(client->stream().flush());
    return server.closes.take().code;
  }
};

/// What holds on each carrier.
struct Carrier : Listening, testing::WithParamInterface<Transport> {
  [[nodiscard]] Transport transport() const override { return GetParam(); }

  [[nodiscard]] Result<Frame> first_frame_for(const Identity& identity) const {
    HITHER_ASSIGN(Line line, open(identity));
    return line.receive();
  }
};

INSTANTIATE_TEST_SUITE_P(, Carrier, testing::Values(Transport::kTcp, Transport::kQuic),
                         [](const auto& one) { return one.param == Transport::kTcp ? "Tcp" : "Quic"; });

TEST_P(Carrier, PeerIsWhatTheCertificateSays) {
  const Identity identity =
      make_client(authority, {.volume = "photos", .folder = "/a b/\xff", .read_only = true});
  const Line line = must(open(identity));
  const Peer peer = arrivals.take().connection->peer();
  EXPECT_EQ(peer.client, identity.key.id());
  EXPECT_EQ(peer.volume, "photos");
  EXPECT_EQ(peer.folder, "/a b/\xff");
  EXPECT_TRUE(peer.read_only);
  EXPECT_TRUE(peer.address.starts_with("127.0.0.1:"));
}

TEST_P(Carrier, FramesOfEverySizeArriveWholeAndInOrderBothWays) {
  End client(dial());
  End server(arrivals.take().connection);
  const std::string bytes = random_bytes(kMaximumFrameSize - 1);
  const std::vector<std::size_t> sizes{0, 1, 16'363, 16'384, 16'385, 256 * kKiB, bytes.size(), 3};
  for (const End* end : {&client, &server}) {
    for (const std::size_t size : sizes) {
      end->connection->send({.request_id = size, .message = "m", .payload = bytes.substr(0, size)});
    }
  }
  for (End* end : {&client, &server}) {
    for (const std::size_t size : sizes) {
      const Frame frame = end->frames.take();
      EXPECT_EQ(frame.request_id, size);
      EXPECT_TRUE(frame.payload == std::string_view(bytes).substr(0, size));
    }
  }
}

TEST_P(Carrier, EachSendingThreadKeepsItsOrder) {
  constexpr std::uint64_t kEach = 5000;
  const End client(dial());
  End server(arrivals.take().connection);
  std::array<std::uint64_t, 4> next{};
  std::vector<std::jthread> senders;
  senders.reserve(next.size());
  for (std::size_t sender = 0; sender < next.size(); ++sender) {
    senders.emplace_back([&client, sender] {
      for (std::uint64_t id = 0; id < kEach; ++id) {
        client.connection->send({.verb = static_cast<std::uint8_t>(sender), .request_id = id});
      }
    });
  }
  for (std::size_t count = 0; count < kEach * next.size(); ++count) {
    const Frame frame = server.frames.take();
    ASSERT_EQ(frame.request_id, next.at(frame.verb)++);
  }
}

TEST_P(Carrier, StartingAgainHandsOverTheVeryNextFrame) {
  const std::shared_ptr<Connection> client = dial();
  client->send({.request_id = 1});
  client->send({.request_id = 2});
  const End started(client);
  const std::shared_ptr<Connection> server = arrivals.take().connection;
  Mailbox<std::uint64_t> later;
  server->start({.on_frame = [server, later](const Frame&) {
    server->start({.on_frame = [later](const Frame& frame) { later.put(frame.request_id); }});
  }});
  EXPECT_EQ(later.take(), 2U);
}

TEST_P(Carrier, PausedConnectionDeliversNothingUntilResumed) {
  End client(dial());
  const std::shared_ptr<Connection> accepted = arrivals.take().connection;
  accepted->set_paused(true);
  End server(accepted);
  for (int round = 0; round < 10; ++round) {
    client.connection->send({});
    server.connection->send({});
    client.frames.take();
  }
  EXPECT_EQ(server.frames.size(), 0U);
  accepted->set_paused(false);
  EXPECT_EQ(server.frames.take().verb, 0);
}

TEST_P(Carrier, ServerStopsReadingWhileItsRepliesPileUp) {
  constexpr std::size_t kRequests = 16;
  const std::shared_ptr<Connection> dialled = dial();
  dialled->set_paused(true);
  for (std::size_t count = 0; count < kRequests; ++count) {
    dialled->send({});
  }
  End client(dialled);
  const std::shared_ptr<Connection> server = arrivals.take().connection;
  const auto resumed = std::make_shared<std::atomic<bool>>();
  Mailbox<bool> was_resumed;
  server->start({.on_frame = [=](const Frame&) {
    was_resumed.put(*resumed);
    server->send({.payload = std::string(8 * kMiB, 'x')});
  }});
  for (std::size_t count = 0; count < 8; ++count) {
    EXPECT_FALSE(was_resumed.take());
  }
  *resumed = true;
  dialled->set_paused(false);
  for (std::size_t count = 0; count < kRequests; ++count) {
    client.frames.take();
  }
  for (std::size_t count = 8; count < kRequests; ++count) {
    EXPECT_TRUE(was_resumed.take() || count < 12) << count;
  }
}

TEST_P(Carrier, ClosingReachesBothEnds) {
  const std::shared_ptr<Connection> dialled = dial();
  End server(arrivals.take().connection);
  dialled->close();
  EXPECT_EQ(server.closes.take().code, ECONNRESET);
  End client(dialled);
  client.connection->send({});
  EXPECT_EQ(client.closes.take().code, ECONNABORTED);
}

TEST_F(Tls, BadFrameClosesThatConnectionOnly) {
  const End client(dial());
  End server(arrivals.take().connection);
  std::string oversized(12, '\0');
  append_big_endian(oversized, std::uint32_t{kMaximumFrameSize + 1});
  EXPECT_EQ(reaction_to(make_client(authority), oversized), EMSGSIZE);
  EXPECT_EQ(reaction_to(make_client(authority), std::string(kFrameHeaderSize, '\xff')), EPROTO);
  client.connection->send({.message = "still here"});
  EXPECT_EQ(server.frames.take().message, "still here");
}

TEST_F(Tls, GuestsMayOnlySendSmallFrames) {
  const std::string head = must(encode({.payload = std::string(kGuestFrameSize + 1, 'x')}))[0];
  EXPECT_EQ(reaction_to(std::nullopt, head), EMSGSIZE);
  EXPECT_EQ(reaction_to(make_client(authority, {.volume = "v"}, wall_time() - std::chrono::days(91)), head),
            EMSGSIZE);
}

TEST_F(Tls, OtherProtocolIsTurnedAway) {
  const Descriptor socket = plain_socket();
  const std::string_view request = "GET / HTTP/1.1\r\n\r\n";
  ASSERT_GT(send(socket.get(), request.data(), request.size(), 0), 0);
  EXPECT_TRUE(reaches_end(socket));
  EXPECT_OK(open(std::nullopt));
}

TEST_F(Tls, SilentHandshakeRunsOutOfTime) {
  listen({.guest_time = {}});
  EXPECT_TRUE(reaches_end(plain_socket()));
}

TEST_F(Tls, NewcomersPushOutTheOldestStrangersButNoClient) {
  listen({.guest_time = kForEver, .most_guests = 2});
  const End client(dial());
  End server(arrivals.take().connection);
  const Descriptor silent = plain_socket();
  const Line line = must(open(std::nullopt));
  End guest(arrivals.take().connection);

  const std::array newcomers{plain_socket(), plain_socket()};
  EXPECT_TRUE(reaches_end(silent));
  EXPECT_EQ(guest.closes.take().code, ECONNABORTED);
  client.connection->send({.message = "still here"});
  EXPECT_EQ(server.frames.take().message, "still here");
}

TEST_P(Carrier, ClientRefusesAForeignServer) {
  authority = Authority::generate();
  EXPECT_ERRNO(open(std::nullopt), EACCES);
}

TEST_P(Carrier, ServerRefusesAForeignClient) {
  EXPECT_ERRNO(first_frame_for(make_client(Authority::generate())), EACCES);
  EXPECT_EQ(arrivals.size(), 0U);
}

TEST_P(Carrier, OnlyAClientCertificatePassesAsAClients) {
  EXPECT_ERRNO(first_frame_for(authority.make_server_identity(wall_time())), EACCES);
  EXPECT_FALSE(first_frame_for(authority.identity()));
  EXPECT_EQ(arrivals.size(), 0U);
}

TEST_F(Tls, TheAuthoritysOwnCertificateIsRefused) {
  EXPECT_ERRNO(must(open(authority.identity())).receive(), EACCES);
}

TEST_F(Tls, OnlyAServerCertificatePassesAsAServers) {
  const auto handshake_with = [this](const Identity& identity) -> Result<void> {
    std::array<int, 2> ends{};
    HITHER_CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0);
    TlsStream client{Descriptor(ends[0]), context_of(std::nullopt)};
    TlsStream server{Descriptor(ends[1]), TlsContext::for_server(identity, authority.identity().certificate)};
    for (TlsStream* stream : {&client, &server, &client}) {
      HITHER_TRY(stream->receive());
      HITHER_TRY(stream->handshake());
      HITHER_TRY(stream->flush());
    }
    return {};
  };
  EXPECT_OK(handshake_with(authority.make_server_identity(wall_time())));
  EXPECT_ERRNO(handshake_with(make_client(authority)), EACCES);
  EXPECT_ERRNO(handshake_with(make_client(Authority::generate())), EACCES);
  EXPECT_ERRNO(handshake_with(Authority::generate().make_server_identity(wall_time())), EACCES);
}

TEST_P(Carrier, ClocksMayDifferByDays) {
  EXPECT_OK(open(std::nullopt, wall_time() - std::chrono::days(6)));
  EXPECT_OK(open(std::nullopt, wall_time() + std::chrono::days(59)));
  EXPECT_ERRNO(open(std::nullopt, wall_time() - std::chrono::days(8)), EKEYEXPIRED);
  EXPECT_ERRNO(open(std::nullopt, wall_time() + std::chrono::days(91)), EKEYEXPIRED);
}

TEST_P(Carrier, ClosedPortIsUnreachable) {
  const Address address = listener->address();
  EXPECT_ERRNO(Listener::start(authority, {.address = address}, nullptr), EADDRINUSE);
  listener.reset();
  EXPECT_ERRNO(Carriers(transport()).open(address, context_of(std::nullopt), wall_time()), ECONNREFUSED);
}

}  // namespace
}  // namespace hither::net
