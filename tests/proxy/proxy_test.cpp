// A real proxy, between a real server and the pools of its clients.
#include "proxy/proxy.h"

#include <fcntl.h>
#include <gmock/gmock.h>

#include <filesystem>

#include "base/file.h"
#include "client/chunk_messages.h"
#include "client/chunk_upload.h"
#include "client/proxy_route.h"
#include "net/line.h"
#include "net/listener.h"
#include "net/messages.h"
#include "proto/enrolment.pb.h"
#include "proxy/held_origin.h"
#include "proxy/samples.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/reserved_port.h"
#include "support/temp_folder.h"

namespace hither::proxy {
namespace {

namespace files = std::filesystem;
using client::BulkPool;
using client::Channel;

net::Frame make_get(const chunk::FrameRun& run) { return client::make_get_chunks({&run, 1}); }

std::future<Result<net::Frame>> ask(BulkPool& pool, const chunk::FrameRun& run) {
  const auto reply = std::make_shared<std::promise<Result<net::Frame>>>();
  pool.request(make_get(run), run.count * std::size_t{chunk::kFrameSize},
               [reply](Result<net::Frame> got) { reply->set_value(std::move(got)); });
  return reply->get_future();
}

bool reads(BulkPool& pool, const Sample& sample) {
  return must(ask(pool, sample.whole()).get()).payload == sample.frames();
}

Result<bool> upload(BulkPool& pool, const Sample& sample) {
  return client::ChunkUpload(pool, sample.put(), sample.stored, client::ChunkUpload::Form::kInParts).wait();
}

std::vector<files::path> files_below(const std::string& folder) {
  std::vector<files::path> found;
  for (const auto& entry : files::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file()) {
      found.push_back(entry.path());
    }
  }
  return found;
}

void damage_files_below(const std::string& folder) {
  for (const files::path& path : files_below(folder)) {
    must(write_at(must(open_file(path, O_WRONLY)), 1000, "damage"));
  }
}

struct Proxied : testing::Test {
  void SetUp() override {
    start_server();
    options.invitations = {invite({.volume = "default", .proxy_group = "rack"}).text()};
    join("alice", {.volume = "default"});
    direct = std::make_unique<BulkPool>(must(client::make_dial(folders, "alice")));
  }

  void start_server() {
    server = must(server::Server::start(
        {.data_folder = folder.path("server"), .listen = {.host = "127.0.0.1", .port = server_port.number}}));
  }

  [[nodiscard]] net::Invitation invite(const net::Rights& rights) const {
    return must(server->invite(rights, std::chrono::hours(1)));
  }

  client::Profile join(const std::string& name, const net::Rights& rights) const {
    return must(client::join(folders, invite(rights), name));
  }

  void restart() {
    proxy.reset();
    proxy = must(Proxy::start(options));
  }

  [[nodiscard]] std::unique_ptr<BulkPool> routed(const std::string& name = "alice") const {
    return std::make_unique<BulkPool>(
        must(client::make_dial(folders, name)),
        std::vector{client::make_proxy_route(client::make_proxy_dial(folders, name))});
  }

  [[nodiscard]] Result<std::shared_ptr<net::Connection>> dial_proxy(const std::string& name) const {
    HITHER_ASSIGN(const auto dialled, client::make_proxy_dial(folders, name)(proxy->address(), {}));
    return dialled.connection;
  }

  [[nodiscard]] Sample stored_sample(std::size_t size) const {
    Sample sample(size);
    EXPECT_TRUE(must(upload(*direct, sample)));
    return sample;
  }

  [[nodiscard]] net::Authority authority() const {
    return net::Authority(
        must(net::Identity::from_pem(must(read_file(folder.path("server/authority.pem"))))));
  }

  void revoke(const std::string& name) const {
    std::vector<std::string> untold;
    must(server->revoke_client(name, [](std::string_view) { return Result<void>(); }, untold));
  }

  TempFolder folder;
  ReservedPort server_port = reserve_port();
  ReservedPort proxy_port = reserve_port();
  client::Folders folders = client::Folders::under(folder.path("client"));
  Options options{.data_folder = folder.path("proxy"), .listen = {.host = "127.0.0.1", .port = 0}};
  std::string cache = folder.path("proxy/cache");
  std::unique_ptr<server::Server> server;
  std::unique_ptr<BulkPool> direct;
  std::unique_ptr<Proxy> proxy;
};

TEST_F(Proxied, OverlappingReadsOfManyClientsFetchEachFrameOnce) {
  constexpr std::uint32_t kFrames = 60;
  const Sample sample = stored_sample((kFrames * chunk::kFrameSize) - 7);
  restart();
  std::vector<std::unique_ptr<BulkPool>> pools;
  std::vector<std::pair<chunk::FrameRun, std::future<Result<net::Frame>>>> asked;
  for (std::uint32_t step = 2; step <= 5; ++step) {
    pools.push_back(routed());
  }
  for (std::uint32_t step = 2; const auto& pool : pools) {
    for (std::uint32_t first = 0; first < kFrames; first += step) {
      asked.emplace_back(sample.run(first, step), ask(*pool, sample.run(first, step)));
    }
    ++step;
  }
  for (auto& [run, reply] : asked) {
    EXPECT_TRUE(must(reply.get()).payload == sample.frames(run));
  }
  EXPECT_EQ(proxy->traffic().fetched, sample.frames().size());
  await([&] { return proxy->traffic().served == pools.size() * sample.frames().size(); });
}

TEST_F(Proxied, UploadIsStoredAtTheOriginAndCachedAcrossARestart) {
  const Sample sample(kMiB + 5);
  restart();
  EXPECT_TRUE(must(upload(*routed(), sample)));
  EXPECT_EQ(proxy->traffic().uploaded, sample.stored.size());
  EXPECT_TRUE(reads(*direct, sample));

  restart();
  EXPECT_TRUE(reads(*routed(), sample));
  await([&] { return proxy->traffic().served == sample.frames().size(); });
  EXPECT_EQ(proxy->traffic().fetched, 0);
}

TEST_F(Proxied, UploadThatTheOriginRefusesIsNotCached) {
  Sample forged(1000);
  forged.stored = chunk::encode(random_bytes(1000), forged.digest, chunk::Compression::kNone);
  restart();
  const auto pool = routed();
  EXPECT_ERRNO(upload(*pool, forged), EIO);
  EXPECT_EQ(must(ask(*pool, forged.whole()).get()).payload, "");
}

TEST_F(Proxied, CacheKeepsWithinItsSizeAndDropsTheOldest) {
  options.cache_size = 2 * kMiB;
  restart();
  auto pool = routed();
  std::vector<Sample> samples;
  for (int count = 0; count < 24; ++count) {
    EXPECT_TRUE(must(upload(*pool, samples.emplace_back(200 * kKiB))));
  }
  restart();
  std::uintmax_t total = 0;
  for (const files::path& path : files_below(cache)) {
    total += files::file_size(path);
  }
  EXPECT_LE(total, options.cache_size);
  pool = routed();
  EXPECT_TRUE(reads(*pool, samples.back()));
  EXPECT_EQ(proxy->traffic().fetched, 0);
  EXPECT_TRUE(reads(*pool, samples.front()));
  EXPECT_EQ(proxy->traffic().fetched, samples.front().frames().size());
}

TEST_F(Proxied, DamagedOrUnusableCacheOnlyCostsFetches) {
  const Sample sample(1000 + chunk::kFrameSize);
  restart();
  EXPECT_TRUE(must(upload(*routed(), sample)));
  damage_files_below(cache);
  EXPECT_TRUE(reads(*routed(), sample));
  EXPECT_EQ(proxy->traffic().fetched, sample.frames(sample.run(0, 1)).size());

  proxy.reset();
  files::remove_all(cache);
  must(replace_file(cache, "not a folder"));
  restart();
  EXPECT_TRUE(reads(*routed(), sample));
  EXPECT_TRUE(reads(*routed(), sample));
  EXPECT_EQ(proxy->traffic().fetched, sample.frames().size());
}

TEST_F(Proxied, CopyIsDroppedWhenTheOriginMendsTheChunk) {
  const Sample sample = stored_sample(5000);
  restart();
  const auto pool = routed();
  EXPECT_TRUE(reads(*pool, sample));
  damage_files_below(folder.path("server/volumes/default/objects"));
  EXPECT_FALSE(reads(*direct, sample));
  EXPECT_TRUE(must(upload(*direct, sample)));
  await([&] { return reads(*pool, sample) && proxy->traffic().fetched > sample.frames().size(); });
}

TEST_F(Proxied, CopyIsDroppedWhenAReaderDistrustsIt) {
  const Sample sample = stored_sample(5000);
  restart();
  const auto pool = routed();
  EXPECT_TRUE(pool->distrust(must(ask(*pool, sample.whole()).get()), sample.digest));
  EXPECT_FALSE(pool->distrust(must(ask(*pool, sample.whole()).get()), sample.digest));
  const auto other = routed();
  await([&] { return reads(*other, sample) && proxy->traffic().fetched > sample.frames().size(); });
}

TEST_F(Proxied, ClientFollowsAProxyThatComesLateAndAServerThatRestarts) {
  const Sample sample = stored_sample(5000);
  const auto pool = routed();
  EXPECT_TRUE(reads(*pool, sample));
  restart();
  await([&] { return reads(*pool, sample) && proxy->traffic().fetched > 0; });

  server.reset();
  start_server();
  direct->reconnect();
  pool->reconnect();
  const Sample later = stored_sample(5000);
  await([&] { return reads(*pool, later) && proxy->traffic().fetched > sample.frames().size(); });
}

TEST_F(Proxied, VolumesShareAProxyButNoChunks) {
  must(server->create_volume("other", {}));
  must(server->create_volume("unserved", {}));
  options.invitations.push_back(invite({.volume = "other", .proxy_group = "rack"}).text());
  join("bob", {.volume = "other"});
  join("carol", {.volume = "unserved"});
  const Sample sample = stored_sample(5000);
  restart();
  EXPECT_EQ(must(Channel(must(dial_proxy("alice")), {}).exchange(make_get(sample.whole()))).payload,
            sample.frames());
  EXPECT_EQ(must(Channel(must(dial_proxy("bob")), {}).exchange(make_get(sample.whole()))).payload, "");
  EXPECT_FALSE(dial_proxy("carol"));
}

TEST_F(Proxied, VolumesShareAServerButNoChunks) {
  must(server->create_volume("other", {}));
  join("bob", {.volume = "other"});
  const Sample sample = stored_sample(5000);
  proto::Digests digests;
  digests.add_digests(std::string(sample.digest.view()));
  for (const auto& [name, is_own] : {std::pair("alice", true), std::pair("bob", false)}) {
    Channel channel(must(must(client::make_dial(folders, name))()), {});
    must(channel.greet());
    EXPECT_EQ(must(channel.exchange(make_get(sample.whole()))).payload, is_own ? sample.frames() : "");
    const net::Frame missing = must(channel.exchange(net::make_frame(proto::VERB_FIND_CHUNKS, digests)));
    EXPECT_EQ(must(net::parse<proto::Digests>(missing)).digests().empty(), is_own);
  }
}

TEST_F(Proxied, RevokedClientIsHungUpOnAndTurnedAway) {
  join("stolen", {.volume = "default", .name = "stolen"});
  const Sample sample = stored_sample(5000);
  restart();
  std::atomic<bool> closed = false;
  Channel stolen(must(dial_proxy("stolen")), {.on_close = [&](const Error&) { closed = true; }});
  Channel alice(must(dial_proxy("alice")), {});
  EXPECT_EQ(must(stolen.exchange(make_get(sample.whole()))).payload, sample.frames());

  revoke("stolen");
  await([&] { return closed.load(); });
  EXPECT_ERRNO(dial_proxy("stolen"), net::kRevoked);
  EXPECT_EQ(must(alice.exchange(make_get(sample.whole()))).payload, sample.frames());
}

TEST_F(Proxied, AfterARestartClientsWaitUntilItKnowsWhoIsRevoked) {
  join("stolen", {.volume = "default", .name = "stolen"});
  const Sample sample = stored_sample(5000);
  options.listen.port = proxy_port.number;
  restart();
  EXPECT_TRUE(reads(*routed("stolen"), sample));
  proxy.reset();
  revoke("stolen");

  const client::Folders own = client::Folders::under(options.data_folder);
  const std::string name = must(list_folder(client::profile_path(own, ""))).at(0);
  client::Profile profile = must(client::load_profile(own, name));
  must(replace_file(client::profile_path(folders, "relay"), profile.text()));
  const HeldOrigin origin(authority(), must(client::make_dial(folders, "relay")));
  profile.address = origin.address();
  must(replace_file(client::profile_path(own, name), profile.text()));
  auto starting = std::async(std::launch::async, [&] { return Proxy::start(options); });
  await([&] { return origin.holds_offer(); });

  const auto knock = [&](const std::string& who) {
    const client::Profile client = must(client::load_profile(folders, who));
    return must(net::Line::open(options.listen,
                                net::TlsContext::for_client_of_proxy(client.identity, client.authority),
                                net::wall_time()));
  };
  net::Line alice = knock("alice");
  net::Line stolen = knock("stolen");
  // One that does not wait for its admission is hung up on.
  EXPECT_FALSE(knock("stolen").ask(make_get(sample.whole())));
  origin.release();
  proxy = must(starting.get());

  EXPECT_ERRNO(net::parse<proto::Admission>(must(stolen.receive())), net::kRevoked);
  EXPECT_OK(net::parse<proto::Admission>(must(alice.receive())));
  Channel admitted(std::move(alice).into_connection(), {});
  EXPECT_EQ(must(admitted.exchange(make_get(sample.whole()))).payload, sample.frames());
  EXPECT_EQ(proxy->traffic().fetched, 0);
}

TEST_F(Proxied, OnlyClientsAreAdmittedAndOnlyWritersUpload) {
  join("reader", {.volume = "default", .read_only = true});
  join("colleague", {.volume = "default", .proxy_group = "rack"});
  const auto foreign = must(server::Server::start({.data_folder = folder.path("foreign")}));
  must(
      client::join(folders, must(foreign->invite({.volume = "default"}, std::chrono::hours(1))), "stranger"));
  restart();
  EXPECT_ERRNO(dial_proxy("colleague"), EACCES);
  EXPECT_FALSE(dial_proxy("stranger"));

  const Sample sample(1000);
  Channel reader(must(dial_proxy("reader")), {});
  EXPECT_ERRNO(reader.exchange(net::make_frame(proto::VERB_PUT_CHUNKS, sample.put(), sample.stored)), EROFS);
  EXPECT_ERRNO(reader.exchange(make_get(sample.run(1, 1))), EPROTO);
  EXPECT_ERRNO(reader.exchange(net::make_frame(proto::VERB_OPEN_SESSION)), ENOSYS);
  Channel writer(must(dial_proxy("alice")), {});
  EXPECT_ERRNO(writer.exchange(net::make_frame(proto::VERB_PUT_CHUNKS, sample.put(), "short")), EPROTO);
}

TEST_F(Proxied, ExpiredCertificateIsTurnedAway) {
  client::Profile profile = must(client::load_profile(folders, "alice"));
  profile.identity.certificate = authority().certify_client(
      profile.identity.key, {.volume = profile.identity.certificate.holder().volume},
      net::wall_time() - std::chrono::days(100));
  must(replace_file(client::profile_path(folders, "old"), profile.text()));
  restart();
  EXPECT_ERRNO(dial_proxy("old"), EACCES);
}

TEST_F(Proxied, ServerKeepsTheRolesApart) {
  join("colleague", {.volume = "default", .proxy_group = "rack"});
  Channel as_proxy(must(must(client::make_dial(folders, "colleague"))()), {});
  EXPECT_OK(as_proxy.greet());
  for (const proto::Verb verb : {proto::VERB_OPEN_SESSION, proto::VERB_COMMAND, proto::VERB_VOLUME_KEY}) {
    EXPECT_ERRNO(as_proxy.exchange(net::make_frame(verb)), EACCES);
  }
  const auto renewed =
      must(net::parse<proto::Certified>(must(as_proxy.exchange(net::make_frame(proto::VERB_RENEW)))));
  EXPECT_EQ(must(net::Certificate::from_pem(renewed.certificate())).holder().proxy_group, "rack");

  Channel as_client(must(must(client::make_dial(folders, "alice"))()), {});
  EXPECT_ERRNO(as_client.exchange(net::make_frame(proto::VERB_OFFER_PROXY)), EACCES);
}

TEST(ProxyCertificate, PassesOnlyAsAProxyOfItsOwnVolume) {
  const net::Authority authority = net::Authority::generate();
  const net::Certificate& root = authority.identity().certificate;
  const auto certify = [&](const net::Rights& rights) {
    const net::Key key = net::Key::generate();
    return net::Identity{key, authority.certify_client(key, rights, net::wall_time())};
  };
  const auto meet = [&](const net::Identity& listening, const net::TlsContext& dialling) {
    const auto listener =
        must(net::Listener::start(net::TlsContext::for_server(listening, root),
                                  {.address = {.host = "127.0.0.1"}}, [](const net::Arrival&) {}));
    return net::Line::open(listener->address(), dialling, net::wall_time());
  };
  const net::Identity client = certify({.volume = "ours"});
  const net::Identity proxy = certify({.volume = "ours", .proxy_group = "rack"});
  const auto wants_proxy = net::TlsContext::for_client_of_proxy(client, to_hex(root.fingerprint()));
  const auto wants_server = net::TlsContext::for_client(client, to_hex(root.fingerprint()));
  EXPECT_OK(meet(proxy, wants_proxy));
  EXPECT_ERRNO(meet(proxy, wants_server), EACCES);
  EXPECT_ERRNO(meet(client, wants_proxy), EACCES);
  EXPECT_ERRNO(meet(certify({.volume = "theirs", .proxy_group = "rack"}), wants_proxy), EACCES);
  EXPECT_ERRNO(meet(authority.make_server_identity(net::wall_time()), wants_proxy), EACCES);
  EXPECT_ERRNO(meet(authority.make_peer_identity(net::wall_time()), wants_server), EACCES);
}

}  // namespace
}  // namespace hither::proxy
