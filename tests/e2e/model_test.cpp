// Random operations on a mount and on a local folder must give the same answers and leave the same tree.
//
// HITHER_MODEL_SEED is the first seed, HITHER_MODEL_SEEDS how many to try, and HITHER_MODEL_STEPS the
// operations for each. For a long run, start e2e_test itself, because ctest limits a test's time.
#include <fmt/core.h>

#include <cstring>
#include <deque>

#include "e2e/fixtures.h"
#include "e2e/random_operations.h"

namespace hither::e2e {
namespace {

constexpr std::size_t kOperationsShown = 60;
constexpr std::size_t kStepsPerRemount = 400;

std::uint64_t setting(const char* variable, std::uint64_t usual) {
  const char* value = secure_getenv(variable);
  return value != nullptr ? std::stoull(value) : usual;
}

std::string text_of(const Result<std::string>& answer) {
  return answer ? *answer : strerrorname_np(answer.error().code);
}

class Model : public WithFuse {
 protected:
  void compare_through(std::size_t mounts, const Words& first_flags = {}) {
    start_server(server_flags_);
    first_flags_ = first_flags;
    while (mounts_.size() < mounts) {
      mounts_.push_back(&mount_client({.flags = mounts_.empty() ? first_flags : Words()}));
    }
    const std::uint64_t first = setting("HITHER_MODEL_SEED", 1);
    const std::uint64_t end = first + setting("HITHER_MODEL_SEEDS", 3);
    for (std::uint64_t seed = first; seed < end && !HasFailure(); ++seed) {
      history_.clear();
      EXPECT_NO_THROW(compare(seed));
      if (HasFailure()) {
        fmt::print("HITHER_MODEL_SEED={} failed. Its last operations:\n", seed);
        for (const std::string& line : history_) {
          fmt::print("  {}\n", line);
        }
      }
    }
  }

  Words server_flags_;

 private:
  void compare(std::uint64_t seed) {
    const std::string top = fmt::format("seed{}", seed);
    Subject local{.root = local_folder(top)};
    Subject mounted;
    make_folder(client().root() / top);
    must(sys(chmod(local.root, 0755)));

    RandomOperations random(seed, local);
    const std::uint64_t steps = setting("HITHER_MODEL_STEPS", 700);
    std::size_t turn = 0;
    for (std::uint64_t step = 0; step < steps && !HasFailure(); ++step) {
      note_progress();
      turn = (turn + random.below(2)) % mounts_.size();
      mounted.root = mounts_[turn]->root() / top;
      const std::string label = fmt::format("step {}, mount {}: ", step, turn);
      if (random.below(kStepsPerRemount) == 0) {
        remember(label + "close all and remount");
        local.files = {};
        mounted.files = {};
        mounts_[turn]->remount();
      } else {
        const Operation operation = random.next();
        remember(label + operation.text);
        apply_to_both(operation, local, mounted);
      }
    }
    local.files = {};
    mounted.files = {};
    if (!HasFailure()) {
      compare_trees(local.root, top);
    }
  }

  void apply_to_both(const Operation& operation, Subject& local, Subject& mounted) {
    const Result<std::string> expected = operation.apply(local);
    history_.back() += " = " + text_of(expected);
    if (expected || expected.error().code != EOPNOTSUPP) {  // Not every local file system can do everything.
      EXPECT_EQ(text_of(operation.apply(mounted)), text_of(expected));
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

  void remember(std::string line) {
    history_.push_back(std::move(line));
    if (history_.size() > kOperationsShown) {
      history_.pop_front();
    }
  }

  Words first_flags_;
  std::vector<Client*> mounts_;
  std::deque<std::string> history_;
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
