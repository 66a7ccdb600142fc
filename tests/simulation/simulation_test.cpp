#include <gmock/gmock.h>

#include <cstdlib>

#include "simulation/scenario.h"

namespace hither::simulation {
namespace {

constexpr std::uint64_t kSeedsToCatchASabotage = 300;

std::uint64_t setting(const char* name, std::uint64_t otherwise) {
  const char* text = secure_getenv(name);
  return text == nullptr ? otherwise : std::stoull(text);
}

/// Whether some seed has such a complaint with the sabotage, and none without.
bool is_caught(Sabotage sabotage, const std::string& pattern) {
  for (std::uint64_t seed = 1; seed <= kSeedsToCatchASabotage; ++seed) {
    if (const std::string complaint = simulate(seed, sabotage).complaint;
        testing::Value(complaint, testing::ContainsRegex(pattern))) {
      std::cout << "seed " << seed << ": " << complaint << "\n";
      return simulate(seed).complaint.empty();
    }
  }
  return false;
}

TEST(Simulation, EveryPromiseHoldsAndNothingLeaks) {
  const bool replay = secure_getenv("HITHER_SIMULATION_SEED") != nullptr;
  const std::uint64_t first = setting("HITHER_SIMULATION_SEED", 1);
  const std::uint64_t seeds = setting("HITHER_SIMULATION_SEEDS", replay ? 1 : 300);
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    EXPECT_EQ(simulate(seed, Sabotage::kNone, seeds == 1).complaint, "") << "HITHER_SIMULATION_SEED=" << seed;
  }
}

TEST(Simulation, ASeedAlwaysTakesTheSameCourse) {
  std::vector<std::string> ballast;  // It moves the addresses that a run allocates.
  for (std::uint64_t seed = 1; seed <= 10; ++seed) {
    const std::uint64_t fingerprint = simulate(seed).fingerprint;
    ballast.emplace_back(1000 * seed, ' ');
    EXPECT_EQ(simulate(seed).fingerprint, fingerprint) << seed;
    EXPECT_NE(simulate(seed + 1).fingerprint, fingerprint) << seed;
  }
}

TEST(Simulation, CatchesAnObjectThatIsNotSynced) { EXPECT_TRUE(is_caught(Sabotage::kNoObjectSync, "chunk")); }

TEST(Simulation, CatchesARecallThatIsSkipped) { EXPECT_TRUE(is_caught(Sabotage::kNoRecall, "is stale")); }

TEST(Simulation, CatchesAnEpochThatIsNotChecked) {
  EXPECT_TRUE(is_caught(Sabotage::kNoEpochCheck, "is stale|is lost|has leaked|fsck"));
}

TEST(Simulation, CatchesASnapshotThatDoesNotFlush) {
  EXPECT_TRUE(is_caught(Sabotage::kNoFlush, "the snapshot .* lacks"));
}

TEST(Simulation, CatchesASnapshotThatIsCollected) {
  EXPECT_TRUE(is_caught(Sabotage::kNoPin, "the snapshot copy"));
}

TEST(Simulation, CatchesACloneOfSomethingElse) {
  EXPECT_TRUE(is_caught(Sabotage::kCloneOfPresent, "differs from its source"));
}

TEST(Simulation, CatchesARestoreThatIsSkipped) {
  EXPECT_TRUE(is_caught(Sabotage::kNoRestore, "is not restored"));
}

TEST(Simulation, CatchesARequestThatActsTwice) {
  EXPECT_TRUE(is_caught(Sabotage::kNoRequestId, "has acted twice"));
}

TEST(Simulation, CatchesAQuotaThatAllowsTooMuch) {
  EXPECT_TRUE(is_caught(Sabotage::kHighLimits, "past its quota"));
}

TEST(Simulation, CatchesAQuotaThatAllowsTooLittle) {
  EXPECT_TRUE(is_caught(Sabotage::kLowLimits, "while there is room"));
}

TEST(Simulation, CatchesEventsThatAreLost) { EXPECT_TRUE(is_caught(Sabotage::kLostEvents, "the feed")); }

}  // namespace
}  // namespace hither::simulation
