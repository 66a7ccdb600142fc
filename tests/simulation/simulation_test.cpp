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

/// Of the first seed that fails only with it.
std::string complaint_about(Sabotage sabotage) {
  for (std::uint64_t seed = 1; seed <= kSeedsToCatchASabotage; ++seed) {
    if (std::string complaint = simulate(seed, sabotage).complaint; !complaint.empty()) {
      EXPECT_EQ(simulate(seed).complaint, "");
      std::cout << "seed " << seed << ": " << complaint << "\n";
      return complaint;
    }
  }
  return "";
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

TEST(Simulation, CatchesAnObjectThatIsNotSynced) { EXPECT_NE(complaint_about(Sabotage::kNoObjectSync), ""); }

TEST(Simulation, CatchesARecallThatIsSkipped) { EXPECT_NE(complaint_about(Sabotage::kNoRecall), ""); }

TEST(Simulation, CatchesAnEpochThatIsNotChecked) { EXPECT_NE(complaint_about(Sabotage::kNoEpochCheck), ""); }

}  // namespace
}  // namespace hither::simulation
