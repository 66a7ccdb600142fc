// As model_test.cpp, and with the same settings.
#include <fmt/core.h>

#include <cstring>

#include "e2e/preloaded/places.h"
#include "e2e/random_operations.h"

namespace hither::e2e {
namespace {

std::uint64_t setting(const char* variable, std::uint64_t usual) {
  const char* value = secure_getenv(variable);
  return value != nullptr ? std::stoull(value) : usual;
}

void compare(std::uint64_t seed) {
  Subject local{.root = local_place() / fmt::format("seed{}", seed)};
  Subject shown{.root = volume_place() / fmt::format("seed{}", seed)};
  make_folder(local.root);
  make_folder(shown.root);
  RandomOperations random(seed, local);
  std::string history;
  for (std::uint64_t left = setting("HITHER_MODEL_STEPS", 1500); left != 0; --left) {
    const Operation operation = random.next();
    const Result<std::string> expected = operation.apply(local);
    const auto text_of = [](const Result<std::string>& answer) {
      return answer ? *answer : strerrorname_np(answer.error().code);
    };
    history += fmt::format("{} = {}\n", operation.text, text_of(expected));
    if (expected || expected.error().code != EOPNOTSUPP) {
      ASSERT_EQ(text_of(operation.apply(shown)), text_of(expected))
          << "HITHER_MODEL_SEED=" << seed << ", after:\n"
          << history.substr(history.size() - std::min<std::size_t>(history.size(), 6000));
    }
  }
}

TEST(Model, AnswersLikeALocalFolder) {
  const std::uint64_t first = setting("HITHER_MODEL_SEED", 1);
  for (std::uint64_t seed = first; seed < first + setting("HITHER_MODEL_SEEDS", 4) && !HasFailure(); ++seed) {
    compare(seed);
  }
}

TEST(Model, HasLeftTheSameTrees) {
  const Names seeds = names_in(local_place());
  EXPECT_FALSE(seeds.empty());
  for (const std::string& seed : seeds) {
    EXPECT_EQ(describe_tree(volume_place() / seed), describe_tree(local_place() / seed)) << seed;
  }
}

}  // namespace
}  // namespace hither::e2e
