#include "bench/bench.h"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include <filesystem>
#include <set>

#include "base/file.h"
#include "bench/content.h"
#include "bench/traffic.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::bench {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

class Bench : public testing::Test {
 protected:
  Bench() {
    std::filesystem::create_directory(options_.path);
    must(replace_file(options_.path + "/precious", "mine"));
  }

  void expect_only_the_users_file() const {
    EXPECT_THAT(must(list_folder(options_.path)), ElementsAre("precious"));
  }

  Figures run_cycle(const std::string& unmount, const std::string& mount) {
    options_.workloads = {"cold-warm-cycle"};
    options_.unmount_command = in_folder(unmount);
    options_.mount_command = in_folder(mount);
    return must(run(options_)).workloads.at(0);
  }

  [[nodiscard]] std::string in_folder(const std::string& command) const {
    return fmt::format("cd '{}' && {}", folder_.path(), command);
  }

  TempFolder folder_;
  Options options_{.path = folder_.path("mount"), .file_size = 4 * kMiB + 13, .files = 60, .entries = 70};
};

TEST_F(Bench, RunsEveryWorkloadAndLeavesNothing) {
  std::vector<std::string> rows;
  const Report report = must(run(options_));
  for (const Figures& figures : report.workloads) {
    EXPECT_EQ(figures.status, figures.ops == 0 ? Status::kSkipped : Status::kOk) << figures.note;
    EXPECT_LE(figures.p50_ms, figures.p99_ms);
    rows.push_back(fmt::format("{} {}", figures.name, figures.ops));
  }
  EXPECT_THAT(rows, ElementsAre("stat-storm 60", "ls-large-dir 5", "sequential-read 65", "random-read 65",
                                "small-edit 2", "large-edit 1", "small-file-create 60", "small-file-walk 60",
                                "small-file-delete 60", "cold-warm-cycle 0"));
  expect_only_the_users_file();
}

TEST_F(Bench, CycleReadsTwiceAfterARemount) {
  const Figures figures = run_cycle("mv mount away", "mv away mount");
  EXPECT_EQ(figures.status, Status::kOk);
  EXPECT_EQ(figures.note, "");
  EXPECT_TRUE(figures.cold_ms && figures.warm_ms);
  expect_only_the_users_file();
}

TEST_F(Bench, CycleSaysWhenNothingWasUnmounted) {
  EXPECT_THAT(run_cycle("true", "true").note, HasSubstr("may not be cold"));
}

TEST_F(Bench, DamagedContentFailsTheWorkload) {
  const Figures figures = run_cycle("true", "printf damaged 1<>\"$(echo mount/*/large)\"");
  EXPECT_EQ(figures.status, Status::kFailed);
  EXPECT_THAT(figures.note, HasSubstr("does not hold what was written"));
  expect_only_the_users_file();
}

TEST_F(Bench, MountThatDoesNotComeBackNamesWhatIsLeft) {
  options_.workloads = {"cold-warm-cycle"};
  options_.unmount_command = in_folder("mv mount away");
  options_.mount_command = "false";
  const Result<Report> report = run(options_);
  ASSERT_FALSE(report);
  EXPECT_THAT(report.error().message, HasSubstr("'false' failed"));
  EXPECT_THAT(report.error().message, HasSubstr("hither-bench-"));
}

TEST_F(Bench, FailedWorkloadDoesNotStopTheNext) {
  options_.workloads = {"stat-storm", "ls-large-dir"};
  options_.settle = [first = true]() mutable {
    return std::exchange(first, false) ? fail(ENOSPC) : Result<void>();
  };
  const Report report = must(run(options_));
  EXPECT_EQ(report.workloads.at(0).status, Status::kFailed);
  EXPECT_EQ(report.workloads.at(1).status, Status::kOk);
}

TEST_F(Bench, InterruptedRunCleansUp) {
  options_.told_to_stop = [asked = 0]() mutable { return ++asked == 30; };
  EXPECT_ERRNO(run(options_), EINTR);
  expect_only_the_users_file();
}

TEST_F(Bench, WrongOptionsRunNothing) {
  EXPECT_ERRNO(run({.path = folder_.path("absent")}), ENOENT);
  EXPECT_ERRNO(run({.path = options_.path + "/precious"}), ENOTDIR);
  EXPECT_ERRNO(run({.path = options_.path, .workloads = {"fast"}}), EINVAL);
  EXPECT_ERRNO(run({.path = options_.path, .interface = "no such"}), ENODEV);
}

TEST(Content, IsTheSameAtAnyOffsetAndNeverRepeats) {
  const Content content;
  const std::string whole = content.at(0, 64 * kKiB);
  EXPECT_TRUE(content.matches(4096, whole.substr(4096, 1001)));
  EXPECT_FALSE(Content().matches(0, whole));
  std::set<std::string> words;
  for (std::size_t offset = 0; offset < whole.size(); offset += 8) {
    EXPECT_TRUE(words.insert(whole.substr(offset, 8)).second);
  }
}

TEST(Traffic, IsOneInterfaceOrTheSumOfAll) {
  constexpr std::string_view kTable =
      "Inter-| Receive | Transmit\n face |bytes packets|bytes packets\n"
      "    lo: 5 1 0 0 0 0 0 0 5 1 0 0 0 0 0 0\n  eth0:100 2 0 0 0 0 0 0 30 3 0 0 0 0 0 0\n";
  EXPECT_EQ(must(parse_traffic(kTable, "")).in, 105);
  EXPECT_EQ(must(parse_traffic(kTable, "eth0")).out, 30);
}

}  // namespace
}  // namespace hither::bench
