#include <gtest/gtest.h>

#include <random>

#include "fuzz/target.h"

namespace hither::fuzz {
namespace {

using Targets = testing::TestWithParam<NamedTarget>;

TEST_P(Targets, AcceptTheirSamplesAndStandDamageToThem) {
  const Target target = GetParam().make();
  std::mt19937 random(1);
  int refused = 0;
  for (const std::string& sample : target.samples) {
    EXPECT_TRUE(target.run(sample));
    for (int round = 0; round < 200; ++round) {
      std::string damaged = sample;
      damaged[random() % damaged.size()] = static_cast<char>(random());
      damaged.resize(round % 4 == 0 ? random() % damaged.size() : damaged.size());
      refused += target.run(damaged) ? 0 : 1;
    }
  }
  EXPECT_GT(refused, 0);
}

INSTANTIATE_TEST_SUITE_P(Fuzz, Targets, testing::ValuesIn(kTargets),
                         [](const auto& one) { return std::string(one.param.name); });

}  // namespace
}  // namespace hither::fuzz
