// Random operations in a volume and in a local folder must give the same answers and leave the same tree.
#include <fmt/core.h>

#include "e2e/model.h"
#include "e2e/preloaded/places.h"

namespace hither::e2e {
namespace {

TEST(Model, AnswersLikeALocalFolder) {
  ModelRun::for_each_seed({.seeds = 4, .steps = 1500}, [](ModelRun& run) {
    const std::string top = fmt::format("seed{}", run.seed());
    Subject local{.root = local_place() / top};
    Subject shown{.root = volume_place() / top};
    make_folder(local.root);
    make_folder(shown.root);
    RandomOperations random(run.seed(), local);
    while (run.next_step()) {
      run.apply(random.next(), local, shown);
    }
  });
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
