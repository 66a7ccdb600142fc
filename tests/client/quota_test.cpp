// Quotas, as the calls of clients meet them.

#include <gmock/gmock.h>
#include <linux/fs.h>

#include <future>

#include "chunk/samples.h"
#include "client/core.h"
#include "client/rig.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using chunk::noise;

constexpr std::uint64_t kLimit = 100'000;

/// Appends until that is refused, and returns how many bytes went in.
std::uint64_t fill(Machine& machine, const std::string& path, std::size_t step) {
  const File file = machine.open(path);
  for (std::uint64_t written = 0; written <= kLimit; written += step) {
    if (const Result<void> done = file.write(0, std::string(step, 'x'), {.append = true}); !done) {
      EXPECT_ERRNO(done, EDQUOT);
      return written;
    }
  }
  return 2 * kLimit;
}

/// Returns how many files could be made.
int make_files(Machine& machine, const std::string& prefix) {
  for (int made = 0; made < 1000; ++made) {
    if (const Result<void> done = machine.try_create(prefix + std::to_string(made)); !done) {
      EXPECT_ERRNO(done, EDQUOT);
      return made;
    }
  }
  return -1;
}

/// `df` waits only briefly for the server, and then shows what it last heard. This is what it shows once the
/// server has the machine's changes and has answered for `folder`, the nearest above `path` with a quota.
Space answered_space(Machine& machine, const std::string& path, const std::string& folder) {
  must(machine.sync());
  const InodeId asked_about = machine.stat(folder).inode;
  EXPECT_TRUE(eventually([&] {
    machine.space(path);
    const std::scoped_lock lock(machine.core().mutex);
    return machine.core().quotas_heard.contains(asked_about);
  }));
  return machine.space(path);
}

struct Quotas : testing::Test {
  explicit Quotas(std::chrono::milliseconds lease_time = 1h, bool on_disk = false)
      : rig(lease_time, on_disk) {}

  void SetUp() override {
    ann.make_directory("team");
    ann.make_directory("free");
    rig.set_quota("team", kLimit);
  }

  void TearDown() override { rig.check(); }

  Rig rig;
  Machine& ann = rig.add_machine();
};

TEST_F(Quotas, WriteItselfIsRefusedAtTheExactByte) {
  const File file = ann.open("team/file");
  ASSERT_OK(file.write(0, noise(kLimit - 1, 1)));
  EXPECT_ERRNO(file.write(kLimit - 1, "ab"), EDQUOT);
  EXPECT_OK(file.write(kLimit - 1, "a"));
  EXPECT_ERRNO(file.write(kLimit, "b"), EDQUOT);
  EXPECT_EQ(ann.stat("team/file").size, kLimit);
  EXPECT_OK(ann.open("free/file").write(0, noise(2 * kLimit, 2)));
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, OverwritesAndHolesAreFreeAtAFullOne) {
  ASSERT_EQ(fill(ann, "team/file", 10'000), kLimit);
  const File file = ann.open("team/file");
  const int asked = ann.wire.sent(proto::VERB_ACQUIRE);
  EXPECT_OK(file.write(0, noise(kLimit, 1)));
  ann.change("team/file", {.size = 10 * kLimit});
  EXPECT_EQ(ann.wire.sent(proto::VERB_ACQUIRE), asked);
  EXPECT_ERRNO(file.write(5 * kLimit, "x"), EDQUOT);
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, RefusedStoresThroughAMappingAreReportedOnceByTheNextSync) {
  ASSERT_EQ(fill(ann, "team/file", 10'000), kLimit);
  const File file = ann.open("team/file");
  EXPECT_ERRNO(file.write(kLimit, "x", {.from_mapping = true}), EDQUOT);
  EXPECT_ERRNO(file.write(2 * kLimit, "x", {.from_mapping = true}), EDQUOT);
  EXPECT_THAT(ann.status().conflicts, testing::ElementsAre(testing::HasSubstr("'file' is lost")));
  EXPECT_ERRNO(ann.sync(), EIO);
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, SmallWritesTakeFewRoundTrips) {
  const int asked = ann.wire.sent(proto::VERB_ACQUIRE);
  EXPECT_EQ(fill(ann, "team/file", 10), kLimit);
  EXPECT_LE(ann.wire.sent(proto::VERB_ACQUIRE) - asked, 20);
}

TEST_F(Quotas, WhatAClientHasFreedAndNotSentIsThereForItsNextWrite) {
  ASSERT_EQ(fill(ann, "team/first", 10'000), kLimit);
  ann.change("team/first", {.size = kLimit / 2});
  EXPECT_EQ(fill(ann, "team/second", 10'000), kLimit / 2);
  {
    const File open = ann.open("team/first");
    ann.remove("team/first");
    EXPECT_EQ(fill(ann, "team/second", 10'000), 0U);
  }
  EXPECT_EQ(fill(ann, "team/second", 10'000), kLimit / 2);
}

TEST_F(Quotas, FileThatAnotherClientHasJustLookedAtIsFreedByItsRemoval) {
  ASSERT_EQ(fill(ann, "team/first", 10'000), kLimit);
  Machine& bob = rig.add_machine();
  ASSERT_EQ(bob.stat("team/first").size, kLimit);
  ann.remove("team/first");
  EXPECT_EQ(fill(ann, "team/second", 10'000), kLimit);
}

TEST_F(Quotas, IdleBudgetIsTakenBackAndUnsentWritesCount) {
  Machine& bob = rig.add_machine();
  const File file = bob.open("team/bob");
  const File own = ann.open("team/ann");
  ASSERT_OK(own.write(0, "sent"));
  ASSERT_OK(ann.sync());
  ann.wire.hold(proto::VERB_COMMIT);
  ASSERT_OK(own.write(0, "unsent"));
  const std::uint64_t recalls = ann.status().recalls;
  auto filled = std::async(std::launch::async, [&] { return file.write(0, noise(kLimit - 6, 1)); });
  EXPECT_TRUE(eventually([&] { return ann.status().recalls > recalls; }));
  EXPECT_EQ(filled.wait_for(0s), std::future_status::timeout);
  ann.wire.let_go();
  EXPECT_OK(filled.get());
  EXPECT_ERRNO(file.write(kLimit, "x"), EDQUOT);
  EXPECT_ERRNO(ann.open("team/ann").write(6, "x"), EDQUOT);
}

TEST_F(Quotas, RacingClientsAndThreadsGetExactlyTheLimit) {
  Machine& bob = rig.add_machine();
  std::vector<std::future<std::uint64_t>> writers;
  for (const char* path : {"team/shared", "team/shared", "team/a", "team/b"}) {
    ann.write(path, "");
    writers.push_back(
        std::async(std::launch::async, fill, std::ref(writers.size() % 2 == 0 ? ann : bob), path, 500));
  }
  std::uint64_t total = 0;
  for (auto& writer : writers) {
    total += writer.get();
  }
  EXPECT_EQ(total, kLimit);
  EXPECT_OK(ann.sync());
  EXPECT_OK(bob.sync());
  EXPECT_EQ(answered_space(ann, "team", "team").used_bytes, kLimit);
}

TEST_F(Quotas, RacingCreatesGetExactlyTheLimitAndOtherErrorsComeFirst) {
  rig.set_quota("team", std::nullopt, 50);
  Machine& bob = rig.add_machine();
  ann.write("team/taken", "");
  auto others = std::async(std::launch::async, make_files, std::ref(bob), "team/b");
  const int own = make_files(ann, "team/a");
  EXPECT_EQ(own + others.get(), 49);
  EXPECT_ERRNO(ann.try_create("team/taken"), EEXIST);
  EXPECT_OK(ann.try_link("team/taken", "team/second name"));
}

TEST_F(Quotas, CopyCostsWhatItAllocates) {
  ann.write("free/sparse", noise(kLimit / 2, 1), kLimit);
  ASSERT_OK(ann.sync());
  const File source = ann.open("free/sparse");
  const File target = ann.open("team/copy");
  for (const std::uint64_t offset : {std::uint64_t{0}, 2 * kLimit, std::uint64_t{0}}) {
    EXPECT_EQ(must(source.copy_to(target, offset, 9 * kLimit)), kLimit * 3 / 2);
  }
  EXPECT_ERRNO(source.copy_to(target, 4 * kLimit, 9 * kLimit), EDQUOT);
  ann.write("free/staged", "x");
  EXPECT_ERRNO(ann.open("free/staged").copy_to(target, 0, 1), EDQUOT);
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, LoneFileTakesItsBytesAlongAndNothingElseCrosses) {
  ann.write("free/fits", noise(kLimit, 1));
  ann.write("free/extra", "x");
  ann.make_directory("free/folder");
  EXPECT_OK(ann.try_rename("free/fits", "team/fits"));
  EXPECT_ERRNO(ann.try_rename("free/extra", "team/extra"), EDQUOT);
  EXPECT_ERRNO(ann.try_rename("free/extra", "team/fits", RENAME_NOREPLACE), EEXIST);
  EXPECT_ERRNO(ann.try_rename("free/folder", "team/folder"), EXDEV);
  EXPECT_ERRNO(ann.try_link("free/extra", "team/extra"), EXDEV);
  EXPECT_OK(ann.try_rename("team/fits", "free/fits"));
  EXPECT_OK(ann.try_rename("free/extra", "team/extra"));
  EXPECT_EQ(answered_space(ann, "team", "team").used_bytes, 1U);
}

TEST_F(Quotas, MoveWithinAFullOneSucceedsAndBuysNothingElse) {
  ann.make_directory("team/inner");
  rig.set_quota("team/inner", 5 * kLimit);
  ASSERT_EQ(fill(ann, "team/file", 10'000), kLimit);
  EXPECT_OK(ann.try_rename("team/file", "team/inner/file"));
  EXPECT_EQ(fill(ann, "team/inner/file", 1), 0U);
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, NewLimitHoldsAtOnceForAnOpenFileAndLiftingItToo) {
  const File file = ann.open("free/file");
  ASSERT_OK(file.write(0, "12345"));
  rig.set_quota("", 6);
  EXPECT_OK(file.write(5, "6"));
  EXPECT_ERRNO(file.write(6, "7"), EDQUOT);
  rig.set_quota("", std::nullopt);
  EXPECT_OK(file.write(6, "7"));
}

// df.

TEST_F(Quotas, SpaceIsThatOfTheTightestAndCountsOwnWrites) {
  ann.make_directory("team/inner");
  rig.set_quota("team/inner", 5 * kLimit, 10);
  ann.write("team/outer", noise(1000, 1));
  ann.write("team/inner/file", noise(200, 2));
  ASSERT_TRUE(eventually([&] { return ann.space("team").used_bytes == 1200; }));
  const Space inner = answered_space(ann, "team/inner/file", "team/inner");
  EXPECT_EQ(std::pair(inner.used_bytes, inner.free_bytes), std::pair(1200UL, kLimit - 1200));
  EXPECT_EQ(std::pair(inner.used_inodes, inner.free_inodes), std::pair(1UL, std::optional(9UL)));
  EXPECT_FALSE(ann.space("team").free_inodes);
  EXPECT_GT(ann.space("free").free_bytes, kLimit);
}

TEST_F(Quotas, SpaceIsAsLastHeardWhenTheServerIsSilentOrAway) {
  ASSERT_EQ(answered_space(ann, "team", "team").free_bytes, kLimit);
  ann.wire.hold(proto::VERB_COMMAND);
  EXPECT_EQ(ann.space("team").free_bytes, kLimit);
  ann.wire.unplug();
  EXPECT_EQ(ann.space("team").free_bytes, kLimit);
}

TEST(NoQuota, SpaceCostsNoRoundTrip) {
  Rig rig;
  Machine& ann = rig.add_machine();
  ann.write("file", "12345");
  ASSERT_OK(ann.sync());
  EXPECT_EQ(ann.space("").used_bytes, 5U);
  EXPECT_EQ(ann.wire.sent(proto::VERB_COMMAND), 0);
}

// Failures.

struct QuotasOnDisk : Quotas {
  QuotasOnDisk() : Quotas(1h, /*on_disk=*/true) {}
};

TEST_F(QuotasOnDisk, StayExactAcrossARestartWithUnsentWrites) {
  const File file = ann.open("team/file");
  ASSERT_OK(file.write(0, noise(10'000, 1)));
  ASSERT_OK(ann.sync());
  ann.wire.unplug();
  ASSERT_OK(file.write(10'000, noise(10'000, 2)));
  rig.restart_server();
  EXPECT_EQ(fill(rig.add_machine(), "team/other", 10'000), kLimit - 20'000);
  EXPECT_ERRNO(file.write(20'000, "x"), EDQUOT);
  EXPECT_OK(ann.sync());
}

TEST_F(Quotas, StayExactWhenAGrantOfBudgetIsLost) {
  ASSERT_OK(ann.open("team/file").write(0, "x"));
  ann.wire.lose_reply(proto::VERB_ACQUIRE);
  EXPECT_EQ(fill(ann, "team/file", 1000), kLimit - 1000);
  EXPECT_EQ(ann.wire.replies_lost(), 1);
}

struct QuotasWithShortLeases : Quotas {
  QuotasWithShortLeases() : Quotas(500ms) {}
};

TEST_F(QuotasWithShortLeases, BudgetOfAClientThatWasAwayIsGoneWhenItReturns) {
  ann.write("team/ann", noise(10'000, 1));
  ASSERT_OK(ann.sync());
  ann.wire.unplug();
  EXPECT_EQ(fill(rig.add_machine(), "team/bob", 10'000), kLimit - 10'000);
  ann.wire.set_plugged(true);
  EXPECT_EQ(fill(ann, "team/ann", 1), 0U);
}

TEST_F(QuotasWithShortLeases, ChangesThatTheServerRefusesAreKeptUntilThereIsRoom) {
  const File file = ann.open("team/file");
  ASSERT_OK(file.write(0, "x"));
  const std::string content = noise(2 * kLimit, 1);
  {
    // A budget that the server never gave.
    proto::Budget budget;
    budget.set_quota(raw(ann.stat("team").inode));
    budget.mutable_more()->set_bytes(content.size());
    const std::scoped_lock lock(ann.core().mutex);
    ann.core().budgets.accept(budget, /*for_move=*/false);
  }
  ASSERT_OK(file.write(0, content));
  EXPECT_ERRNO(ann.sync(), EDQUOT);
  EXPECT_THAT(ann.status().problem, testing::HasSubstr("quota"));
  EXPECT_GT(ann.status().unsent_changes, 0U);

  rig.set_quota("team", 3 * kLimit);
  EXPECT_TRUE(eventually([&] { return ann.sync().has_value(); }));
  EXPECT_TRUE(rig.add_machine().read("team/file") == content);
}

}  // namespace
}  // namespace hither::client
