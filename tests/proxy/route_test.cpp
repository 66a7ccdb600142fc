// The client's side, against proxies that misbehave on demand.
#include <gmock/gmock.h>

#include <future>
#include <map>

#include "base/thread_pool.h"
#include "client/proxy_route.h"
#include "client/rendezvous.h"
#include "net/messages.h"
#include "proto/proxy.pb.h"
#include "proxy/samples.h"

namespace hither::proxy {
namespace {

using namespace std::chrono_literals;

enum class Conduct : std::uint8_t { kGood, kHangsUp, kSilent, kBadBytes, kError, kLacksChunk };

struct FakeProxy {
  std::string group;
  Duration round_trip{};
  std::atomic<Conduct> conduct = Conduct::kGood;
  std::atomic<int> requests = 0;
};

/// Knows one chunk, and answers on the thread that it is given.
class FakeConnection final : public net::Connection, public std::enable_shared_from_this<FakeConnection> {
 public:
  FakeConnection(FakeProxy& proxy, const Sample& sample, ThreadPool& thread)
      : proxy_(proxy), sample_(sample), thread_(thread) {}

  void start(Callbacks callbacks) override { callbacks_ = std::move(callbacks); }
  void send(net::Frame frame) override {
    thread_.post([self = shared_from_this(), frame = std::move(frame)] { self->answer(frame); });
  }
  void close() override {
    thread_.post([self = shared_from_this()] {
      if (const Callbacks last = std::exchange(self->callbacks_, {}); last.on_close) {
        last.on_close({.code = ECONNRESET});
      }
    });
  }
  void set_paused(bool /*paused*/) override {}
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return peer_; }

 private:
  void answer(const net::Frame& request) {
    std::this_thread::sleep_for(proxy_.round_trip);
    if (!callbacks_.on_frame) {
      return;
    }
    if (request.verb == proto::VERB_GREET) {
      callbacks_.on_frame(net::make_reply(request));
      return;
    }
    ++proxy_.requests;
    const Conduct conduct = proxy_.conduct;
    if (conduct == Conduct::kHangsUp) {
      close();
    } else if (conduct == Conduct::kError) {
      callbacks_.on_frame(net::make_failure(request, {.code = EIO}));
    } else if (conduct != Conduct::kSilent) {
      callbacks_.on_frame(request.verb == proto::VERB_GET_CHUNKS ? read(request, conduct)
                                                                 : net::make_reply(request));
    }
  }

  [[nodiscard]] net::Frame read(const net::Frame& request, Conduct conduct) const {
    std::string frames = conduct == Conduct::kLacksChunk ? "" : sample_.frames();
    if (conduct == Conduct::kBadBytes) {
      ++frames[100];
    }
    proto::GotChunks got;
    got.add_lengths(static_cast<std::uint32_t>(frames.size()));
    return net::make_reply(request, got, std::move(frames));
  }

  FakeProxy& proxy_;
  const Sample& sample_;
  ThreadPool& thread_;
  Callbacks callbacks_;
  net::Peer peer_;
};

struct Route : testing::Test {
  struct Machine : FakeProxy {
    ThreadPool thread{1};
  };

  void TearDown() override { route.reset(); }

  FakeProxy& add(const std::string& name, const std::string& group, Duration round_trip = {}) {
    FakeProxy& proxy = proxies[name];
    proxy.group = group;
    proxy.round_trip = round_trip;
    return proxy;
  }

  [[nodiscard]] net::Frame listing() const {
    proto::Proxies all;
    for (const auto& [name, proxy] : proxies) {
      proto::ListedProxy& listed = *all.add_proxies();
      listed.set_id(name);
      listed.set_group(proxy.group);
      listed.set_address(name + ":1");
    }
    return net::make_frame(proto::VERB_LIST_PROXIES, all);
  }

  void start() {
    const auto dial = [this](const net::Address& address,
                             const std::stop_token&) -> Result<client::ProxyConnection> {
      Machine& machine = proxies.at(address.host);
      return client::ProxyConnection{
          .connection = std::make_shared<FakeConnection>(machine, sample, machine.thread),
          .round_trip = machine.round_trip};
    };
    route =
        client::make_proxy_route(dial)([this](const net::Frame& request, std::size_t, const auto& on_reply) {
          if (request.message.empty()) {
            on_reply(listing());
          }
          ++(request.verb == proto::VERB_RESERVE_OBJECT ? signs_of_life : server_requests);
        });
  }

  /// Empty if the route has passed it on.
  std::string read() {
    const auto got = std::make_shared<std::promise<std::vector<std::string>>>();
    route->get({sample.whole()},
               [got](std::vector<std::string> frames) { got->set_value(std::move(frames)); });
    return got->get_future().get().at(0);
  }

  bool upload() {
    const auto stored = std::make_shared<std::promise<bool>>();
    route->put(sample.put(), std::make_shared<const std::string>(sample.stored),
               [stored](bool outcome) { stored->set_value(outcome); });
    return stored->get_future().get();
  }

  /// Two members of a group: the one that the sample belongs to, then the other.
  std::pair<FakeProxy&, FakeProxy&> add_pair() {
    const bool first =
        client::rendezvous_score("a", sample.digest) > client::rendezvous_score("b", sample.digest);
    return {add(first ? "a" : "b", "rack"), add(first ? "b" : "a", "rack")};
  }

  const Sample sample{1000};
  std::map<std::string, Machine> proxies;
  std::atomic<int> server_requests = 0;
  std::atomic<int> signs_of_life = 0;
  std::unique_ptr<client::ChunkRoute> route;
};

TEST(Rendezvous, SpreadsEvenlyAndMovesOnlyTheShareOfAMemberThatLeaves) {
  const std::vector<std::string> four{"a", "b", "c", "d"};
  const std::vector<std::string> three{"c", "b", "a"};
  std::map<std::string, int> shares;
  for (int number = 0; number < 4000; ++number) {
    const chunk::Digest digest = chunk::Digest::of(std::to_string(number));
    const auto score = [&](const std::string& member) { return client::rendezvous_score(member, digest); };
    const std::string owner = std::ranges::max(four, {}, score);
    ++shares[owner];
    EXPECT_TRUE(owner == "d" || owner == std::ranges::max(three, {}, score));
  }
  for (const std::string& member : four) {
    EXPECT_NEAR(shares[member], 1000, 100);
  }
}

TEST_F(Route, WithNoProxyItClosesAndOnlyWaitsForNews) {
  start();
  await([&] { return !route->is_open() && server_requests == 2; });
  EXPECT_EQ(read(), "");
  EXPECT_EQ(server_requests, 2);
}

TEST_F(Route, FirstReadGoesToItsOwnerInTheNearestGroup) {
  const FakeProxy& far = add("far", "abroad", 200ms);
  const auto [owner, other] = add_pair();
  start();
  EXPECT_EQ(read(), sample.frames());
  EXPECT_TRUE(upload());
  EXPECT_EQ(owner.requests, 2);
  EXPECT_EQ(other.requests + far.requests, 0);
}

TEST_F(Route, GroupFarBeyondTheOriginIsSkipped) {
  const FakeProxy& far = add("far", "abroad", 200ms);
  start();
  EXPECT_EQ(read(), "");
  EXPECT_EQ(far.requests, 0);
}

TEST_F(Route, ChunkThatTheOriginCannotGiveIsPassedOnWithNoBlame) {
  const auto [owner, other] = add_pair();
  owner.conduct = Conduct::kLacksChunk;
  start();
  EXPECT_EQ(read(), "");
  owner.conduct = Conduct::kGood;
  EXPECT_EQ(read(), sample.frames());
  EXPECT_EQ(other.requests, 0);
}

TEST_F(Route, UploadGoesToTheNextMemberAfterALossButNotAfterARefusal) {
  const auto [owner, other] = add_pair();
  owner.conduct = Conduct::kError;
  start();
  EXPECT_FALSE(upload());
  EXPECT_EQ(other.requests, 0);
  owner.conduct = Conduct::kHangsUp;
  EXPECT_TRUE(upload());
  EXPECT_EQ(other.requests, 1);
}

TEST_F(Route, ServerHearsOfAnUploadThatWaitsAtAProxy) {
  add("busy", "rack").conduct = Conduct::kSilent;
  start();
  EXPECT_FALSE(upload());
  EXPECT_GE(signs_of_life, 2);
}

struct FailingMember : Route, testing::WithParamInterface<Conduct> {};

TEST_P(FailingMember, IsPassedOverAndTriedAgainLater) {
  const auto members = add_pair();
  members.first.conduct = GetParam();
  start();
  EXPECT_EQ(read(), sample.frames());
  EXPECT_EQ(members.second.requests, 1);

  members.first.conduct = Conduct::kGood;
  await([&] { return read() == sample.frames() && members.first.requests > 1; });

  members.first.conduct = members.second.conduct = GetParam();
  EXPECT_EQ(read(), "");
}

INSTANTIATE_TEST_SUITE_P(EachWay, FailingMember,
                         testing::Values(Conduct::kHangsUp, Conduct::kSilent, Conduct::kBadBytes,
                                         Conduct::kError));

}  // namespace
}  // namespace hither::proxy
