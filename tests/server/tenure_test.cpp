#include <gmock/gmock.h>

#include <list>
#include <random>

#include "kv/memory_registry.h"
#include "server/cluster/handoff.h"
#include "support/expect.h"

namespace hither::server::cluster {
namespace {

using testing::ElementsAre;
using testing::Pair;

/// One server's way to the registry.
struct Path final : kv::Registry {
  explicit Path(kv::Registry& shared) : real(shared) {}

  Result<std::optional<kv::Registered>> get(std::string_view key) override {
    return cut ? fail(EAGAIN) : real.get(key);
  }

  Result<std::vector<kv::Registered>> list(std::string_view prefix) override {
    return cut ? fail(EAGAIN) : real.list(prefix);
  }

  Result<kv::Revision> swap(std::span<const kv::Swap> swaps) override {
    before_swap(swaps);
    const Result<kv::Revision> swapped = cut ? fail(EAGAIN) : real.swap(swaps);
    return std::exchange(loses_answer, false) ? fail(kv::kSwapUnknown) : swapped;
  }

  kv::Registry& real;
  bool cut = false;
  bool loses_answer = false;
  std::function<void(std::span<const kv::Swap>)> before_swap = [](auto) {};
};

struct Node {
  Node(kv::Registry& registry, const std::string& id, const std::string& lock, const Instant& now)
      : path(registry),
        member(path, {.id = id, .address = id + ":1", .lock = lock}, [&now] { return now; }) {}

  [[nodiscard]] bool serves(const std::string& key) const {
    const auto standing = member.standing();
    const proto::VolumeRecord* volume = standing->chart.find(key);
    return volume != nullptr && standing->holds(*volume) && standing->is_fresh();
  }

  Path path;
  Member member;
  bool frozen = false;
};

struct Tenure : testing::Test {
  Node& start(const std::string& id, const std::string& lock = "lock") {
    Node& node = nodes.emplace_back(*registry, id, lock, now);
    std::ignore = node.member.beat();
    return node;
  }

  void add_volumes(const std::vector<std::string>& keys) {
    must(Chart::amend(*registry, [&](Chart& chart) {
      for (const std::string& key : keys) {
        chart.change_volume(key).set_complete(true);
      }
      return Result<void>();
    }));
    pass(2 * kBeatGap);
  }

  void pass(Duration time) {
    for (const Instant until = now + time; now < until;) {
      now += kBeatGap;
      for (Node& node : nodes) {
        if (!node.frozen) {
          std::ignore = node.member.beat();
        }
        ASSERT_LE(std::ranges::count_if(nodes, [](const Node& one) { return one.serves("v"); }), 1);
      }
    }
  }

  [[nodiscard]] Chart chart() const { return must(Chart::read(*registry)); }
  [[nodiscard]] proto::VolumeRecord record(const std::string& key = "v") const {
    return chart().volumes().at(key);
  }

  [[nodiscard]] bool holds(const kv::Guard& guard) const {
    return must(registry->get(guard.key)).value_or(kv::Registered()).value == guard.value;
  }

  Instant now = Instant() + std::chrono::hours(1);
  std::unique_ptr<kv::Registry> registry = kv::make_memory_registry();
  std::list<Node> nodes;
};

TEST_F(Tenure, FrozenHolderGoesStaleBeforeItIsReplacedAndThenRejoins) {
  Node& a = start("a");
  const Node& b = start("b");
  add_volumes({"v"});
  ASSERT_TRUE(a.serves("v"));
  const kv::Guard guard = guard_of("v", record());
  const auto was_fresh = a.member.standing()->is_fresh;
  a.frozen = true;
  pass(kTenureTime);
  EXPECT_FALSE(a.serves("v"));
  EXPECT_TRUE(holds(guard));
  pass(kBeatGap);
  EXPECT_TRUE(b.serves("v"));
  EXPECT_FALSE(holds(guard));
  a.frozen = false;
  pass(kBeatGap);
  EXPECT_TRUE(a.member.standing()->is_fresh());
  EXPECT_FALSE(was_fresh());
  EXPECT_TRUE(b.serves("v"));
}

TEST_F(Tenure, FreshnessCountsFromTheSendingOfTheBeat) {
  Node& a = start("a");
  a.path.before_swap = [this](auto) { now += kTenureTime; };
  ASSERT_OK(a.member.beat());
  EXPECT_FALSE(a.member.standing()->is_fresh());
}

TEST_F(Tenure, BeatThatLandsJustBeforeTheExpulsionDefeatsIt) {
  Node& a = start("a");
  Node& b = start("b");
  add_volumes({"v"});
  a.frozen = true;
  b.path.before_swap = [&](std::span<const kv::Swap> swaps) {
    if (swaps.size() > 1) {
      must(a.member.beat());
    }
  };
  pass(kTenureTime + kBeatGap);
  EXPECT_TRUE(a.serves("v"));
  EXPECT_EQ(record().term(), 1);
}

TEST_F(Tenure, OutageOfTheDatabaseMovesNothing) {
  Node& a = start("a");
  Node& b = start("b");
  add_volumes({"v"});
  a.path.cut = b.path.cut = true;
  pass(10 * kTenureTime);
  EXPECT_FALSE(a.serves("v"));
  b.path.cut = false;
  pass(kTenureTime - kBeatGap);
  a.path.cut = false;
  a.path.loses_answer = true;
  pass(2 * kBeatGap);
  EXPECT_TRUE(a.serves("v"));
  EXPECT_EQ(record().term(), 1);
}

TEST_F(Tenure, RestartTakesItsVolumesBackAtOnceAndACopyDoesNot) {
  start("a");
  start("b");
  add_volumes({"v"});
  nodes.pop_front();
  const Node& again = start("a");
  EXPECT_TRUE(again.serves("v"));
  Node& copy = start("a", "another lock");
  pass(2 * kTenureTime);
  EXPECT_ERRNO(copy.member.beat(), EEXIST);
  EXPECT_TRUE(again.serves("v"));
}

TEST_F(Tenure, CleanStopHandsEveryVolumeToTheLeastLoaded) {
  Node& a = start("a");
  std::vector<std::string> keys(100);
  std::ranges::generate(keys, [number = 0]() mutable { return std::to_string(number++); });
  add_volumes(keys);
  start("b");
  start("c");
  ASSERT_OK(a.member.leave());
  EXPECT_THAT(chart().loads(), ElementsAre(Pair("b", 50), Pair("c", 50)));
}

TEST_F(Tenure, BalanceMovesTheIdlestAndLeavesWhatAnOperatorPlaced) {
  const Node& a = start("a");
  add_volumes({"busy", "idle", "placed"});
  ASSERT_OK(start_handoff(*registry, "placed", "a"));
  start("b");
  pass(kBeatGap);
  const auto busyness = [](const std::string& key) -> std::size_t {
    return key == "busy" ? 9 : key == "idle";
  };
  ASSERT_OK(start_handoff_for_balance(*registry, *a.member.standing(), busyness));
  ASSERT_OK(start_handoff_for_balance(*registry, *a.member.standing(), busyness));
  EXPECT_EQ(record("idle").moving_to(), "b");
  EXPECT_THAT(chart().loads(), ElementsAre(Pair("a", 2), Pair("b", 1)));
}

TEST_F(Tenure, HandoffIsRecordedAtItsStartAndCompletedOnce) {
  Node& a = start("a");
  start("b");
  add_volumes({"v"});
  const kv::Guard guard = guard_of("v", record());
  EXPECT_ERRNO(start_handoff(*registry, "v", "nobody"), ENOENT);
  EXPECT_EQ(must(start_handoff(*registry, "v", "b:1")), "b");
  EXPECT_EQ(record().moving_to(), "b");
  EXPECT_TRUE(holds(guard));
  a.path.loses_answer = true;
  ASSERT_OK(complete_handoff(a.path, "v", 1));
  EXPECT_EQ(record().server(), "b");
  EXPECT_EQ(record().term(), 2);
  EXPECT_EQ(record().moving_to(), "");
  EXPECT_FALSE(holds(guard));
}

TEST_F(Tenure, HandoffWhoseHolderDiesIsFinishedByAThird) {
  Node& a = start("a");
  start("b");
  const Node& c = start("c");
  add_volumes({"v"});
  ASSERT_OK(start_handoff(*registry, "v", "c"));
  a.frozen = true;
  pass(kTenureTime + 2 * kBeatGap);
  EXPECT_TRUE(c.serves("v"));
  EXPECT_EQ(record().moving_to(), "");
}

TEST_F(Tenure, HandoffWhoseTargetDiesEndsWithALiveServer) {
  const Node& a = start("a");
  Node& b = start("b");
  add_volumes({"v"});
  for (const bool completes_first : {true, false}) {
    b.frozen = false;
    pass(kBeatGap);
    ASSERT_OK(start_handoff(*registry, "v", "b"));
    const std::uint64_t term = record().term();
    b.frozen = true;
    pass(completes_first ? Duration() : 2 * kTenureTime);
    ASSERT_OK(complete_handoff(*registry, "v", term));
    pass(2 * kTenureTime);
    EXPECT_TRUE(a.serves("v"));
    EXPECT_EQ(record().moving_to(), "");
  }
}

TEST_F(Tenure, NoTwoServersEverServeOneVolumeUnderRandomFaults) {
  for (const char* id : {"a", "b", "c"}) {
    start(id);
  }
  add_volumes({"v"});
  // 0, unless --gtest_random_seed gives another.
  std::mt19937 random(static_cast<unsigned>(GTEST_FLAG_GET(random_seed)));
  for (int round = 0; round < 2000; ++round) {
    for (Node& node : nodes) {
      node.frozen = random() % 4 == 0;
      node.path.cut = random() % 6 == 0;
      node.path.loses_answer = random() % 6 == 0;
    }
    ASSERT_NO_FATAL_FAILURE(pass(static_cast<int>(random() % 12) * kBeatGap));
  }
  EXPECT_GT(record().term(), 20);
}

}  // namespace
}  // namespace hither::server::cluster
