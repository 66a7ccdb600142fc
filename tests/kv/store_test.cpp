// What every kv::Store promises.

#include "kv/store.h"

#include <algorithm>
#include <atomic>
#include <map>
#include <random>
#include <thread>

#include "base/bytes.h"
#include "kv/memory_store.h"
#include "kv/sqlite_store.h"
#include "shared_postgres.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::kv {
namespace {

using namespace std::string_literals;
using Pairs = std::vector<std::pair<std::string, std::string>>;

/// "bytes@version", or "absent".
std::string describe(const std::optional<Value>& value) {
  return value ? value->bytes + "@" + std::to_string(value->version) : "absent";
}

/// The plainest possible store: a whole copy of the map for every version.
class Model {
 public:
  [[nodiscard]] Version latest() const { return states_.size() - 1; }

  Version commit(std::span<const Mutation> batch) {
    State next = states_.back();
    for (const Mutation& mutation : batch) {
      if (const auto replaced = next.extract(mutation.key); replaced && !mutation.keep_history) {
        for (Version at = replaced.mapped().version; at <= latest(); ++at) {
          states_[at].erase(mutation.key);
        }
      }
      if (mutation.bytes) {
        next[mutation.key] = {.bytes = *mutation.bytes, .version = latest() + 1};
      }
    }
    states_.push_back(std::move(next));
    return latest();
  }

  [[nodiscard]] std::optional<Value> get(const std::string& key, Version at) const {
    return state(at).contains(key) ? std::optional(state(at).at(key)) : std::nullopt;
  }

  [[nodiscard]] Pairs scan(const std::string& begin, const std::string& end, std::size_t limit,
                           Version at) const {
    Pairs rows;
    for (const auto& [key, value] : state(at)) {
      if (key >= begin && key < end && rows.size() < limit) {
        rows.emplace_back(key, value.bytes);
      }
    }
    return rows;
  }

 private:
  using State = std::map<std::string, Value>;

  [[nodiscard]] const State& state(Version at) const { return states_[std::min(at, latest())]; }

  std::vector<State> states_{1};
};

/// Draws from few keys, so that they collide and are prefixes of one another.
class Dice {
 public:
  explicit Dice(std::uint64_t seed) : random_(seed) {}

  std::size_t below(std::size_t bound) { return random_() % bound; }

  std::string key() {
    std::string key(below(4), '\0');
    for (char& byte : key) {
      byte = "\0a\xff"s.at(below(3));
    }
    return key;
  }

  std::vector<Mutation> batch() {
    std::vector<Mutation> batch;
    for (std::size_t left = below(8); left > 0; --left) {
      Mutation mutation{.key = key(), .keep_history = below(5) != 0};
      if (below(3) != 0) {
        const std::size_t size = below(below(10) == 0 ? 10'000 : 8);
        mutation.bytes = std::string(size, static_cast<char>(below(256)));
      }
      if (std::ranges::count(batch, mutation.key, &Mutation::key) == 0) {
        batch.push_back(std::move(mutation));
      }
    }
    return batch;
  }

 private:
  std::mt19937_64 random_;
};

class KvStore : public testing::TestWithParam<std::string> {
 protected:
  Version commit(const std::vector<Mutation>& batch) { return must(store_->commit(epoch_, batch)); }

  std::string get(std::string_view key, Version at = kLatest) { return describe(must(store_->get(key, at))); }

  Pairs scan(std::string_view begin, std::string_view end, std::size_t limit = 100, Version at = kLatest) {
    Pairs pairs;
    for (const Row& row : must(store_->scan(begin, end, limit, at))) {
      pairs.emplace_back(row.key, row.bytes);
    }
    return pairs;
  }

  void expect_reads_to_match(const Model& model, Dice& dice) {
    const Version at = dice.below(4) == 0 ? kLatest : dice.below(model.latest() + 3);
    const std::vector keys{dice.key(), dice.key()};
    const auto values = must(store_->get_many(keys, at));
    EXPECT_EQ(describe(values.at(0)), describe(model.get(keys[0], at)));
    EXPECT_EQ(describe(values.at(1)), describe(model.get(keys[1], at)));
    EXPECT_EQ(get(keys[0], at), describe(model.get(keys[0], at)));
    const std::size_t limit = dice.below(20);
    EXPECT_EQ(scan(keys[0], keys[1], limit, at), model.scan(keys[0], keys[1], limit, at));
  }

  std::unique_ptr<Store> open() {
    if (GetParam() == "Postgres") {
      return must(must(connect_postgres(shared_postgres().url()))->open_store(fresh_name()));
    }
    return GetParam() == "Memory" ? make_memory_store() : must(open_sqlite_store(folder_.path("store")));
  }

  TempFolder folder_;
  std::unique_ptr<Store> store_ = open();
  Epoch epoch_ = must(store_->begin_epoch());
};

TEST_P(KvStore, StartsEmptyAtVersionZero) {
  EXPECT_EQ(must(store_->latest_version()), 0U);
  EXPECT_EQ(get("a"), "absent");
  EXPECT_EQ(scan("", "\xff"), Pairs{});
}

TEST_P(KvStore, EveryCommitTakesTheNextVersion) {
  EXPECT_EQ(commit({{"a", "one"}}), 1U);
  EXPECT_EQ(commit({}), 2U);
  EXPECT_EQ(commit({{"unknown", std::nullopt}}), 3U);
  EXPECT_EQ(must(store_->latest_version()), 3U);
  EXPECT_EQ(get("a"), "one@1");
}

TEST_P(KvStore, ReadsThePastOfAKey) {
  commit({{"a", "one"}});
  commit({{"a", "two"}});
  commit({{"a", std::nullopt}});
  commit({{"a", "four"}});
  EXPECT_EQ(get("a", 0), "absent");
  EXPECT_EQ(get("a", 1), "one@1");
  EXPECT_EQ(get("a", 2), "two@2");
  EXPECT_EQ(get("a", 3), "absent");
  EXPECT_EQ(get("a", 4), "four@4");
  EXPECT_EQ(get("a", kLatest - 1), "four@4");
}

TEST_P(KvStore, WithoutHistoryOnlyTheReplacedValueIsDropped) {
  commit({{"a", "one"}});
  commit({{"a", "two"}});
  commit({{.key = "a", .bytes = "three", .keep_history = false}});
  EXPECT_EQ(get("a", 1), "one@1");
  EXPECT_EQ(get("a", 2), "absent");
  EXPECT_EQ(get("a"), "three@3");
}

TEST_P(KvStore, EmptyKeysAndValuesAreOrdinary) {
  commit({{"", ""}});
  EXPECT_EQ(get({}), "@1");
  EXPECT_EQ(scan({}, "a"), (Pairs{{"", ""}}));
}

TEST_P(KvStore, HoldsLargeValues) {
  const std::string large = random_bytes(3 * kMiB);
  commit({{"a", large}});
  commit({{"a", "small"}});
  EXPECT_TRUE(get("a", 1) == large + "@1");
}

TEST_P(KvStore, HoldsLongKeysAndReadsOneThatIsAskedForTwice) {
  const std::string key = random_bytes(2048);
  commit({{key, "one"}});
  commit({{key, "two"}});
  const std::vector keys{key, random_bytes(10'000), key};
  const auto values = must(store_->get_many(keys, 1));
  EXPECT_EQ(describe(values.at(0)) + describe(values.at(1)) + describe(values.at(2)), "one@1absentone@1");
  EXPECT_TRUE(must(store_->get_many({}, kLatest)).empty());
}

TEST_P(KvStore, ScanIsHalfOpenLimitedAndInUnsignedOrder) {
  commit({{"\x80", "4"}, {"a\0"s, "2"}, {"\xff", "5"}, {"a", "1"}, {"\x7f", "3"}});
  EXPECT_EQ(scan("a", "\xff"), (Pairs{{"a", "1"}, {"a\0"s, "2"}, {"\x7f", "3"}, {"\x80", "4"}}));
  EXPECT_EQ(scan("a", "\xff", 1), (Pairs{{"a", "1"}}));
  EXPECT_EQ(scan("a", "\xff", 0), Pairs{});
  EXPECT_EQ(scan("\xff", "a"), Pairs{});
}

TEST_P(KvStore, ScanOfThePastMergesKeptChangedAndErasedRows) {
  commit({{"a", "1"}, {"b", "1"}, {"c", "1"}, {"d", "1"}});
  commit({{"a", std::nullopt}, {"aa", "2"}, {"c", "2"}});
  EXPECT_EQ(scan("", "z", 3, 1), (Pairs{{"a", "1"}, {"b", "1"}, {"c", "1"}}));
  EXPECT_EQ(scan("", "z", 3, 2), (Pairs{{"aa", "2"}, {"b", "1"}, {"c", "2"}}));
}

TEST_P(KvStore, ANewEpochFencesTheOldWriter) {
  const Epoch next = must(store_->begin_epoch());
  const std::vector<Mutation> batch{{"a", "one"}};
  EXPECT_ERRNO(store_->commit(epoch_, batch), ESTALE);
  EXPECT_ERRNO(store_->commit(next + 1, batch), ESTALE);
  EXPECT_EQ(get("a"), "absent");
  EXPECT_EQ(must(store_->commit(next, batch)), 1U);
}

TEST_P(KvStore, ARepeatedKeyFailsTheWholeBatch) {
  const std::vector<Mutation> batch{{"b", "1"}, {"a", "2"}, {"b", "3"}};
  EXPECT_ERRNO(store_->commit(epoch_, batch), EINVAL);
  EXPECT_EQ(get("a"), "absent");
  EXPECT_EQ(must(store_->latest_version()), 0U);
}

TEST_P(KvStore, ReadersNeverSeeHalfACommit) {
  const std::vector<std::string> keys{"a", "z"};
  commit({{"a", "0"}, {"z", "0"}});
  std::atomic<int> torn = 0;
  const auto read = [&] {
    for (int round = 0; round < 500; ++round) {
      const auto values = must(store_->get_many(keys, kLatest));
      const Pairs rows = scan("", "\xff");
      if (describe(values.at(0)) != describe(values.at(1)) || rows.at(0).second != rows.at(1).second) {
        ++torn;
      }
    }
  };
  // More readers than any store has connections.
  std::vector<std::jthread> readers(12);
  for (std::jthread& reader : readers) {
    reader = std::jthread(read);
  }
  for (int round = 1; round <= 100; ++round) {
    commit({{"a", std::to_string(round)}, {"z", std::to_string(round)}});
  }
  readers.clear();
  EXPECT_EQ(torn.load(), 0);
}

TEST_P(KvStore, RandomOperationsMatchTheModel) {
  // 0, unless --gtest_random_seed gives another.
  const auto seed = static_cast<std::uint64_t>(GTEST_FLAG_GET(random_seed));
  Dice dice(seed);
  Model model;
  while (model.latest() < 400 && !HasFailure()) {
    SCOPED_TRACE(testing::Message() << "seed " << seed << ", commit " << model.latest() + 1);
    const std::vector<Mutation> batch = dice.batch();
    EXPECT_EQ(commit(batch), model.commit(batch));
    for (int read = 0; read < 10; ++read) {
      expect_reads_to_match(model, dice);
    }
  }
}

TEST_P(KvStore, PruningKeepsWhatKeptVersionsShowAndNothingElse) {
  Model model;
  Dice dice(5);
  for (int step = 0; step < 60; ++step) {
    const std::vector<Mutation> batch = dice.batch();
    EXPECT_EQ(commit(batch), model.commit(batch));
  }
  const auto prune = [this](const Kept& kept) {
    Pruning pruning;
    while (!pruning.done) {
      pruning = must(store_->prune(epoch_, kept, pruning, 3));
    }
    return pruning.dropped;
  };
  const std::string end(4, '\xff');
  EXPECT_GT(prune({.from = 55, .pinned = {10, 30}}), 0U);
  for (const Version at : {10U, 30U, 55U, 56U, 60U}) {
    EXPECT_EQ(scan("", end, 100, at), model.scan("", end, 100, at)) << at;
  }
  EXPECT_EQ(prune({.from = 55, .pinned = {10, 30}}), 0U);
  EXPECT_GT(prune({.from = 60}), 0U);
  for (const auto& [key, bytes] : scan("", end, 100, 30)) {
    EXPECT_EQ(get(key, 30), get(key));
  }
  EXPECT_EQ(must(store_->latest_version()), 60U);
  EXPECT_ERRNO(store_->prune(epoch_ + 1, {}, {}, 1), ESTALE);
}

INSTANTIATE_TEST_SUITE_P(Every, KvStore, testing::Values("Memory", "Sqlite", "Postgres"),
                         [](const auto& store) { return store.param; });

}  // namespace
}  // namespace hither::kv
