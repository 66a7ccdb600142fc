// Connections that drop TLS, and payloads that come from files.

#include "net/file_payload.h"

#include <fcntl.h>
#include <gmock/gmock.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "net/listening.h"
#include "net/socket.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::net {
namespace {

struct NoTls : testing::Test {
  void listen(bool drops_tls) {
    // The server's half of the handshake leaves only once its connection has started.
    listener = must(Listener::start(
        authority, {.address = {.host = "127.0.0.1"}, .drops_tls = drops_tls},
        [box = arrivals](const Arrival& next) { box.put(std::make_shared<End>(next.connection)); }));
  }

  [[nodiscard]] TlsContext context_of(TlsUse use, const Authority& signer) const {
    const Identity identity{.key = key,
                            .certificate = signer.certify_client(key, {.volume = "v"}, wall_time())};
    const std::string trusted = to_hex(authority.identity().certificate.fingerprint());
    return TlsContext::for_client(identity, trusted, use);
  }

  [[nodiscard]] Result<Line> open(TlsUse use, const Authority& signer) const {
    return Line::open(listener->address(), context_of(use, signer), wall_time());
  }

  [[nodiscard]] Result<Line> open(TlsUse use) const { return open(use, authority); }

  /// Whether a frame's bytes can be read off the wire.
  bool is_readable(TlsUse use) {
    const auto client = shake_hands_with(listener->address(), context_of(use, authority));
    const auto server = arrivals.take();
    server->connection->send({.message = "for all to see"});
    std::array<char, kKiB> bytes{};
    must(wait_for(client->stream().socket(), POLLIN, Instant::max()));
    const ssize_t got = recv(client->stream().socket().get(), bytes.data(), bytes.size(), MSG_PEEK);
    EXPECT_EQ(must(client->receive(BootClock::now() + kForEver, {})).message, "for all to see");
    return std::string_view(bytes.data(), static_cast<std::size_t>(got)).contains("for all to see");
  }

  Authority authority = Authority::generate();
  Key key = Key::generate();
  Mailbox<std::shared_ptr<End>> arrivals;
  std::unique_ptr<Listener> listener;
};

TEST_F(NoTls, OnlyAClientThatAsksGoesInTheClear) {
  listen(true);
  EXPECT_TRUE(is_readable(TlsUse::kDropped));
  EXPECT_FALSE(is_readable(TlsUse::kAlways));
}

TEST_F(NoTls, OneSideAloneIsAnError) {
  listen(true);
  const Result<Line> kept = open(TlsUse::kKept);
  ASSERT_FALSE(kept);
  EXPECT_THAT(kept.error().message, testing::HasSubstr("runs with --insecure-no-tls"));
  listen(false);
  const Result<Line> dropped = open(TlsUse::kDropped);
  ASSERT_FALSE(dropped);
  EXPECT_THAT(dropped.error().message, testing::HasSubstr("runs without --insecure-no-tls"));
  EXPECT_OK(open(TlsUse::kKept));
}

TEST_F(NoTls, ClientStillProvesWhoItIs) {
  listen(true);
  EXPECT_ERRNO(open(TlsUse::kDropped, Authority::generate()), EACCES);
  EXPECT_EQ(arrivals.size(), 0U);
  const Line line = must(open(TlsUse::kDropped));
  EXPECT_EQ(arrivals.take()->connection->peer().client, key.id());
}

struct FilePayload : NoTls, testing::WithParamInterface<TlsUse> {
  void SetUp() override {
    listen(true);
    client = std::make_unique<End>(must(open(GetParam())).into_connection());
    server = arrivals.take();
    must(write_at(*file, 0, bytes));
  }

  [[nodiscard]] Result<void> send(Frame frame, std::vector<PayloadPart> parts) const {
    return send_with_files(*server->connection, std::move(frame), std::move(parts));
  }

  TempFolder folder;
  std::string bytes = random_bytes(30 * kMiB);
  std::shared_ptr<const Descriptor> file =
      std::make_shared<Descriptor>(must(open_file(folder.path("file"), O_RDWR | O_CREAT)));
  std::unique_ptr<End> client;
  std::shared_ptr<End> server;
};

TEST_P(FilePayload, RangesOfEverySizeArriveInPlace) {
  const std::vector<std::size_t> sizes{0, 1, 32 * kKiB - 1, 32 * kKiB, 256 * kKiB + 1, bytes.size() - 7, 3};
  for (const std::size_t size : sizes) {
    ASSERT_OK(send({.message = "m", .payload = "<"}, {FileRange{file, 7, size}, ">"}));
  }
  for (const std::size_t size : sizes) {
    const Frame frame = client->frames.take();
    EXPECT_EQ(frame.message, "m");
    EXPECT_TRUE(frame.payload == "<" + bytes.substr(7, size) + ">") << size;
  }
  client->connection->send({.payload = bytes});
  EXPECT_TRUE(server->frames.take().payload == bytes);
}

TEST_P(FilePayload, BadRangeSendsNothing) {
  EXPECT_ERRNO(send({}, {FileRange{file, bytes.size() - kMiB, kMiB + 1}}), EIO);
  EXPECT_ERRNO(send({}, {FileRange{file, bytes.size(), 1}}), EIO);
  EXPECT_ERRNO(send({}, {FileRange{file, 0, bytes.size()}, FileRange{file, 0, bytes.size()}}), EMSGSIZE);
  ASSERT_OK(send({.request_id = 5}, {FileRange{file, 0, kMiB}}));
  EXPECT_EQ(client->frames.take().request_id, 5U);
}

TEST_P(FilePayload, FileThatShrinksOnItsWayGivesNoMadeUpBytes) {
  // The sockets cannot hold the first frame, so the second waits.
  client->connection->set_paused(true);
  server->connection->send({.payload = bytes});
  ASSERT_OK(send({}, {FileRange{file, 0, kMiB}}));
  ASSERT_EQ(ftruncate(file->get(), 0), 0);
  client->connection->set_paused(false);
  client->frames.take();
  if (GetParam() == TlsUse::kDropped) {
    EXPECT_EQ(server->closes.take().code, EIO);
    client->closes.take();
    EXPECT_EQ(client->frames.size(), 0U);
  } else {
    EXPECT_TRUE(client->frames.take().payload == bytes.substr(0, kMiB));
  }
}

INSTANTIATE_TEST_SUITE_P(WithAndWithoutTls, FilePayload, testing::Values(TlsUse::kAlways, TlsUse::kDropped));

}  // namespace
}  // namespace hither::net
