// What every kv::Registry promises.

#include "kv/registry.h"

#include <atomic>
#include <thread>

#include "kv/memory_registry.h"
#include "shared_postgres.h"
#include "support/expect.h"

namespace hither::kv {
namespace {

using namespace std::string_literals;

class KvRegistry : public testing::TestWithParam<std::string> {
 protected:
  /// As another server would have it.
  std::shared_ptr<Registry> connect() {
    if (GetParam() == "Memory") {
      return memory_;
    }
    const std::shared_ptr<Postgres> database = must(connect_postgres(shared_postgres().url()));
    return {database, &database->registry()};
  }

  Result<Revision> swap(const std::vector<Swap>& swaps) { return registry_->swap(swaps); }

  std::string values(const std::string& prefix = {}) {
    std::string all;
    for (const Registered& row : must(registry_->list(top_ + prefix))) {
      all += row.value;
    }
    return all;
  }

  std::shared_ptr<Registry> memory_ = make_memory_registry();
  std::shared_ptr<Registry> registry_ = connect();
  std::string top_ = fresh_name();
  std::string a_ = top_ + "a";
  std::string b_ = top_ + "b";
  std::string c_ = top_ + "c";
};

TEST_P(KvRegistry, ListsByPrefixInUnsignedOrder) {
  const Revision revision = must(swap({{a_ + "\xff", kAbsent, "3"},
                                       {a_, kAbsent, "1"},
                                       {b_, kAbsent, "4"},
                                       {a_ + "\0"s, kAbsent, "2"},
                                       {c_, kAbsent, ""}}));
  EXPECT_EQ(values("a"), "123");
  EXPECT_EQ(values("a\xff"), "3");
  EXPECT_EQ(values(), "1234");
  EXPECT_EQ(must(registry_->get(c_)).value_or(Registered()).revision, revision);
  EXPECT_FALSE(must(registry_->get(top_)));
}

TEST_P(KvRegistry, ASwapIsAllOrNothing) {
  const Revision first = must(swap({{a_, kAbsent, "a"}, {b_, kAbsent, "b"}}));
  const Revision second = must(swap({{b_, first, "B"}}));
  EXPECT_ERRNO(swap({{a_, first, "x"}, {b_, first, "x"}, {c_, kAbsent, "x"}}), kSwapLost);
  EXPECT_ERRNO(swap({{a_, first, std::nullopt}, {b_, kAbsent, "x"}}), kSwapLost);
  EXPECT_ERRNO(swap({{a_, first, "x"}, {c_, first, "x"}}), kSwapLost);
  EXPECT_EQ(values(), "aB");
  EXPECT_OK(swap({{c_, kAbsent, "c"}, {a_, first, std::nullopt}, {b_, second, "β"}}));
  EXPECT_EQ(values(), "βc");
}

TEST_P(KvRegistry, AnErasedRowNeverGetsItsRevisionBack) {
  const Revision first = must(swap({{a_, kAbsent, "a"}}));
  EXPECT_OK(swap({{a_, first, std::nullopt}}));
  EXPECT_OK(swap({{a_, kAbsent, "a"}}));
  EXPECT_ERRNO(swap({{a_, first, "x"}}), kSwapLost);
  EXPECT_EQ(values(), "a");
}

TEST_P(KvRegistry, RefusesASwapThatMakesNoSense) {
  EXPECT_ERRNO(swap({{a_, kAbsent, "1"}, {a_, kAbsent, "2"}}), EINVAL);
  EXPECT_ERRNO(swap({{a_, kAbsent, std::nullopt}}), EINVAL);
  EXPECT_OK(swap({}));
}

TEST_P(KvRegistry, RacingServersLoseNoUpdateAndSeeNoHalfOfOne) {
  std::atomic<std::size_t> won = 0;
  std::atomic<std::size_t> unknown = 0;
  const auto race = [&](const std::shared_ptr<Registry>& registry, bool backwards) {
    while (won < 100) {
      const Result<std::vector<Registered>> listed = registry->list(top_);
      std::vector<Registered> rows = listed.value_or(std::vector<Registered>());
      rows.resize(2);
      EXPECT_EQ(rows[0].value, rows[1].value);
      std::vector<Swap> swaps{{a_, rows[0].revision, rows[0].value + "+"},
                              {b_, rows[1].revision, rows[1].value + "+"}};
      if (backwards) {
        std::swap(swaps[0], swaps[1]);
      }
      if (const Result<Revision> swapped = registry->swap(swaps)) {
        ++won;
      } else if (swapped.error().code == kSwapUnknown) {
        ++unknown;
      }
    }
  };
  std::vector<std::jthread> servers(4);
  for (bool backwards = false; std::jthread & server : servers) {
    server = std::jthread(race, connect(), std::exchange(backwards, !backwards));
  }
  servers.clear();
  EXPECT_GE(values("a").size(), won);
  EXPECT_LE(values("a").size(), won + unknown);
}

INSTANTIATE_TEST_SUITE_P(Every, KvRegistry, testing::Values("Memory", "Postgres"),
                         [](const auto& registry) { return registry.param; });

}  // namespace
}  // namespace hither::kv
