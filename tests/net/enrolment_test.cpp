#include <gmock/gmock.h>

#include <algorithm>
#include <filesystem>
#include <future>
#include <thread>

#include "base/file.h"
#include "client/profile.h"
#include "net/line.h"
#include "net/messages.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/reserved_port.h"
#include "support/temp_folder.h"

namespace hither {
namespace {

using std::chrono::days;
using testing::HasSubstr;

template <typename T>
std::string refusal(const Result<T>& result) {
  EXPECT_ERRNO(result, EACCES);
  return result ? "" : result.error().message;
}

struct Enrolment : testing::Test {
  void SetUp() override { restart(); }

  void restart() {
    server.reset();
    server = must(server::Server::start({.data_folder = folder.path("server"),
                                         .listen = {.host = "127.0.0.1", .port = port.number},
                                         .clock = clock}));
  }

  void let_pass(std::chrono::seconds time) const { *now = now->load() + time; }

  [[nodiscard]] net::Invitation invite(const net::Rights& rights = {.volume = "default"}) const {
    return must(server->invite(rights, std::chrono::hours(1)));
  }

  Result<client::Profile> join(const net::Invitation& invitation, const std::string& name = "disk") const {
    return client::join(folders, invitation, name, clock);
  }

  Result<std::shared_ptr<net::Connection>> dial() const {
    return must(client::make_dial(folders, "disk", {.clock = clock}))();
  }

  [[nodiscard]] net::Certificate stored() const {
    return must(client::load_profile(folders, "disk")).identity.certificate;
  }

  /// The server's answer to a first request that is neither enrolment nor renewal.
  Result<proto::Greeting> greet(const std::optional<net::Identity>& identity) const {
    const auto context = net::TlsContext::for_client(identity, to_hex(invite().authority));
    net::Line line = must(net::Line::open(server->address(), context, clock()));
    must(line.receive());
    proto::Greet request;
    request.set_oldest_version(net::kProtocolVersion);
    request.set_newest_version(net::kProtocolVersion);
    return net::parse<proto::Greeting>(must(line.ask(net::make_frame(proto::VERB_GREET, request))));
  }

  ReservedPort port = reserve_port();
  TempFolder folder;
  client::Folders folders = client::Folders::under(folder.path("client"));
  std::shared_ptr<std::atomic<net::WallTime>> now =
      std::make_shared<std::atomic<net::WallTime>>(net::wall_time());
  net::WallClock clock = [time = now] { return time->load(); };
  std::unique_ptr<server::Server> server;
};

TEST_F(Enrolment, CertificateLeadsToItsOwnVolume) {
  ASSERT_OK(server->create_volume("other", {.compression = chunk::Compression::kZstd}));
  const proto::Greeting first = must(greet(must(join(invite())).identity));
  const proto::Greeting second = must(greet(must(join(invite({.volume = "other"}), "other")).identity));
  EXPECT_NE(first.volume_id(), second.volume_id());
}

TEST_F(Enrolment, NoCertificateLeadsToNoVolume) {
  EXPECT_THAT(refusal(greet(std::nullopt)), HasSubstr("hither join"));
}

TEST_F(Enrolment, InvitationWorksOnceAcrossRestarts) {
  const net::Invitation invitation = invite();
  restart();
  ASSERT_OK(join(invitation));
  EXPECT_THAT(refusal(join(invitation)), HasSubstr("already been used"));
  restart();
  EXPECT_THAT(refusal(join(invitation, "second")), HasSubstr("already been used"));
  EXPECT_OK(dial());
}

TEST_F(Enrolment, OneOfManyRacersGetsIn) {
  const net::Invitation invitation = invite();
  std::array<std::future<bool>, 8> racers;
  for (std::size_t index = 0; index < racers.size(); ++index) {
    racers.at(index) = std::async(std::launch::async,
                                  [&, index] { return join(invitation, std::to_string(index)).has_value(); });
  }
  EXPECT_EQ(std::ranges::count_if(racers, [](auto& racer) { return racer.get(); }), 1);
}

TEST_F(Enrolment, BadInvitationsSayWhy) {
  net::Invitation unknown = invite();
  unknown.secret = random_bytes(unknown.secret.size());
  EXPECT_THAT(refusal(join(unknown)), HasSubstr("does not know"));

  net::Invitation foreign = invite();
  foreign.authority = net::sha256("another");
  EXPECT_THAT(refusal(join(foreign)), HasSubstr("foreign certificate"));

  const net::Invitation expired = invite();
  let_pass(std::chrono::minutes(61));
  EXPECT_THAT(refusal(join(expired)), HasSubstr("expired"));
  EXPECT_ERRNO(client::load_profile(folders, "disk"), ENOENT);
}

TEST_F(Enrolment, SecretIsNotStored) {
  const net::Invitation invitation = invite();
  const auto names = must(list_folder(folder.path("server/invitations")));
  ASSERT_THAT(names, testing::ElementsAre(to_hex(net::sha256(invitation.secret))));
  EXPECT_FALSE(must(read_file(folder.path("server/invitations/" + names[0]))).contains(invitation.secret));
}

TEST_F(Enrolment, TakenNameSpendsNoInvitation) {
  ASSERT_OK(server->create_volume("other", {.compression = chunk::Compression::kNone}));
  const auto elsewhere = must(server::Server::start({.data_folder = folder.path("elsewhere")}));
  const std::string before = must(join(invite())).text();
  for (const net::Invitation& invitation :
       {invite({.volume = "other"}), must(elsewhere->invite({.volume = "default"}, days(1)))}) {
    EXPECT_ERRNO(join(invitation), EEXIST);
    EXPECT_ERRNO(join(invitation, "../escape"), EINVAL);
    EXPECT_OK(join(invitation, to_hex(invitation.secret)));
  }
  EXPECT_EQ(must(client::load_profile(folders, "disk")).text(), before);
}

TEST_F(Enrolment, DialFollowsALaterJoinToANewAddress) {
  ASSERT_OK(join(invite()));
  const net::Dial running = must(client::make_dial(folders, "disk", {.clock = clock}));
  server.reset();
  EXPECT_ERRNO(running(), ECONNREFUSED);
  port = reserve_port();
  restart();
  ASSERT_OK(join(invite()));
  EXPECT_EQ(must(running())->peer().address, server->address().text());
}

TEST_F(Enrolment, MissingVolumeIsARefusal) {
  ASSERT_OK(server->create_volume("other", {.compression = chunk::Compression::kNone}));
  ASSERT_OK(join(invite({.volume = "other"})));
  std::filesystem::rename(folder.path("server/volumes/other"), folder.path("moved"));
  restart();
  EXPECT_THAT(refusal(dial()), HasSubstr("no volume 'other'"));
}

TEST_F(Enrolment, DialRenewsOnlyWhenDueAndKeepsTheRights) {
  const net::Certificate first =
      must(join(invite({.volume = "default", .read_only = true}))).identity.certificate;
  let_pass(days(29));
  ASSERT_OK(dial());
  EXPECT_EQ(stored().pem(), first.pem());
  let_pass(days(2));
  ASSERT_OK(dial());
  EXPECT_EQ(stored().standing(clock()), net::Standing::kGood);
  EXPECT_EQ(stored().holder().client, first.holder().client);
  EXPECT_TRUE(stored().holder().read_only);
}

TEST_F(Enrolment, ExpiredCertificateIsGoodOnlyForRenewal) {
  const net::Identity old = must(join(invite())).identity;
  let_pass(days(400));
  EXPECT_THAT(refusal(greet(old)), HasSubstr("expired"));
  ASSERT_OK(dial());
  EXPECT_OK(greet(net::Identity{.key = old.key, .certificate = stored()}));
}

TEST_F(Enrolment, LapsedClientJoinsAgainAsItself) {
  const std::string id = must(join(invite())).identity.certificate.holder().client;
  let_pass(days(500));
  EXPECT_THAT(refusal(dial()), HasSubstr("hither join"));
  ASSERT_OK(join(invite()));
  EXPECT_OK(dial());
  EXPECT_EQ(stored().holder().client, id);
}

TEST_F(Enrolment, IdleDialRenewsByItself) {
  const std::string first = must(join(invite())).identity.certificate.pem();
  let_pass(days(31));
  const net::Dial idle = must(
      client::make_dial(folders, "disk", {.clock = clock, .renewal_interval = std::chrono::milliseconds(1)}));
  while (stored().pem() == first) {
    std::this_thread::yield();
  }
  EXPECT_EQ(stored().standing(clock()), net::Standing::kGood);
}

TEST_F(Enrolment, DamagedOrNewerProfileIsNotOverwritten) {
  const std::string text = must(join(invite())).text();
  const std::string path = client::profile_path(folders, "disk");
  ASSERT_OK(replace_file(path, text.substr(0, text.size() / 2)));
  EXPECT_ERRNO(join(invite()), EINVAL);
  ASSERT_OK(replace_file(path, "hither-profile 2\n"));
  EXPECT_ERRNO(join(invite()), ENOTSUP);
}

TEST_F(Enrolment, NothingOfARetiredVolumeOpensALaterOneOfItsName) {
  const std::string longest(64, 'v');
  ASSERT_OK(server->create_volume(longest, {}));
  ASSERT_OK(join(invite({.volume = longest})));
  const net::Invitation unused = invite({.volume = longest});
  ASSERT_OK(server->retire_volume(longest, /*purge=*/true, [](std::string_view) { return Result<void>(); }));
  ASSERT_OK(server->create_volume(longest, {}));
  EXPECT_ERRNO(dial(), net::kRetired);
  EXPECT_ERRNO(join(unused, "other"), net::kRetired);
  EXPECT_ERRNO(join(invite({.volume = longest})), EEXIST);
  EXPECT_EQ(must(join(invite({.volume = longest}), "other")).volume_name(), longest);
}

}  // namespace
}  // namespace hither
