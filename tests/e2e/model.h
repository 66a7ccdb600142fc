#pragma once

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <cstring>
#include <deque>

#include "e2e/random_operations.h"

/// Checks a file system against a local folder. HITHER_MODEL_SEED is the first seed, HITHER_MODEL_SEEDS how
/// many to try, and HITHER_MODEL_STEPS the operations for each.
namespace hither::e2e {

/// The run of one seed, which remembers its last operations.
class ModelRun {
 public:
  struct Size {
    std::uint64_t seeds = 0;
    std::uint64_t steps = 0;
  };

  /// Stops at the first seed that fails, and prints how it got there. The environment overrides `usual`.
  static void for_each_seed(Size usual, const std::function<void(ModelRun&)>& compare) {
    const std::uint64_t first = setting("HITHER_MODEL_SEED", 1);
    const std::uint64_t end = first + setting("HITHER_MODEL_SEEDS", usual.seeds);
    for (std::uint64_t seed = first; seed < end && !::testing::Test::HasFailure(); ++seed) {
      ModelRun run(seed, setting("HITHER_MODEL_STEPS", usual.steps));
      EXPECT_NO_THROW(compare(run));
      if (::testing::Test::HasFailure()) {
        fmt::print("HITHER_MODEL_SEED={} failed. Its last operations:\n", seed);
        for (const std::string& line : run.history_) {
          fmt::print("  {}\n", line);
        }
      }
    }
  }

  [[nodiscard]] std::uint64_t seed() const { return seed_; }

  /// False once all steps have been taken, or one has failed.
  bool next_step() { return step_++ < steps_ && !::testing::Test::HasFailure(); }

  /// Expects the same answer from both.
  void apply(const Operation& operation, Subject& local, Subject& other, const std::string& label = {}) {
    remember(label + operation.text);
    const Result<std::string> expected = operation.apply(local);
    history_.back() += " = " + text_of(expected);
    if (expected || expected.error().code != EOPNOTSUPP) {  // Not every local file system can do everything.
      EXPECT_EQ(text_of(operation.apply(other)), text_of(expected));
    }
  }

  /// For a step that is no Operation.
  void remember(const std::string& line) {
    history_.push_back(fmt::format("step {}: {}", step_, line));
    if (history_.size() > kOperationsShown) {
      history_.pop_front();
    }
  }

 private:
  static constexpr std::size_t kOperationsShown = 60;

  ModelRun(std::uint64_t seed, std::uint64_t steps) : seed_(seed), steps_(steps) {}

  static std::uint64_t setting(const char* variable, std::uint64_t usual) {
    const char* value = secure_getenv(variable);
    return value != nullptr ? std::stoull(value) : usual;
  }

  static std::string text_of(const Result<std::string>& answer) {
    return answer ? *answer : strerrorname_np(answer.error().code);
  }

  std::uint64_t seed_;
  std::uint64_t steps_;
  std::uint64_t step_ = 0;
  std::deque<std::string> history_;
};

}  // namespace hither::e2e
