// Random operations on a mount and on a local folder must give the same answers and leave the same tree.
//
// model.h names the settings. For a long run, start e2e_test itself, because ctest limits a test's time.
#include "e2e/model.h"

#include <fmt/core.h>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

constexpr std::size_t kStepsPerRemount = 400;

class Model : public WithFuse {
 protected:
  void compare_through(std::size_t mounts, const Words& first_flags = {}) {
    start_server(server_flags_);
    first_flags_ = first_flags;
    while (mounts_.size() < mounts) {
      mounts_.push_back(&mount_client({.flags = mounts_.empty() ? first_flags : Words()}));
    }
    ModelRun::for_each_seed({.seeds = 3, .steps = 700}, [this](ModelRun& run) { compare(run); });
  }

  Words server_flags_;

 private:
  void compare(ModelRun& run) {
    const std::string top = fmt::format("seed{}", run.seed());
    Subject local{.root = local_folder(top)};
    Subject mounted;
    make_folder(client().root() / top);
    must(sys(chmod(local.root, 0755)));

    RandomOperations random(run.seed(), local);
    std::size_t turn = 0;
    while (run.next_step()) {
      note_progress();
      turn = (turn + random.below(2)) % mounts_.size();
      mounted.root = mounts_[turn]->root() / top;
      const std::string label = fmt::format("mount {}: ", turn);
      if (random.below(kStepsPerRemount) == 0) {
        run.remember(label + "close all and remount");
        local.files = {};
        mounted.files = {};
        mounts_[turn]->remount();
      } else {
        run.apply(random.next(), local, mounted, label);
      }
    }
    local.files = {};
    mounted.files = {};
    if (!HasFailure()) {
      compare_trees(local.root, top);
    }
  }

  void compare_trees(const Path& local, const std::string& top) {
    const std::string expected = describe_tree(local);
    for (const Client* mount : mounts_) {
      EXPECT_EQ(describe_tree(mount->root() / top), expected) << "through " << mount->root().text();
    }
    client().unmount();
    client().delete_cache();
    client().mount({.flags = first_flags_});
    EXPECT_EQ(describe_tree(client().root() / top), expected) << "from the server";
    must_run({.words = {"rm", "-r", local.text(), (client().root() / top).text()}});
  }

  Words first_flags_;
  std::vector<Client*> mounts_;
};

TEST_F(Model, OneMountAnswersLikeALocalFolder) { compare_through(1); }

TEST_F(Model, TwoMountsInTurnAnswerLikeOneLocalFolder) { compare_through(2); }

TEST_F(Model, MountWithNoCacheTakesTurnsWithOneThatCaches) { compare_through(2, {"--cache", "none"}); }

TEST_F(Model, TwoMountsOfAnExportAnswerLikeOneLocalFolder) {
  server_flags_ = {"--export", local_folder("exported").text()};
  compare_through(2);
}

TEST_F(Model, TwoMountsOfAnExclusiveExportAnswerLikeOneLocalFolder) {
  server_flags_ = {"--export", local_folder("exported").text(), "--exclusive"};
  compare_through(2);
}

}  // namespace
}  // namespace hither::e2e
