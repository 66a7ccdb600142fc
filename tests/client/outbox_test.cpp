#include "client/outbox.h"

#include <gmock/gmock.h>

#include "chunk/cutter.h"
#include "fs/operations.h"

namespace hither::client {
namespace {

namespace op = operations;
using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::IsEmpty;
using Stage = Change::Stage;

constexpr InodeId kRoot = kRootInode;
constexpr InodeId kBig{2};
constexpr InodeId kSmall{3};
constexpr InodeId kFolder{4};
constexpr InodeId kSubfolder{5};
constexpr std::uint64_t kRun = chunk::kMaximumSize;

std::vector<std::uint64_t> records_of(const Change& change) {
  std::vector<std::uint64_t> ids;
  ids.reserve(change.records.size());
  for (const Change::Record& record : change.records) {
    ids.push_back(record.id);
  }
  return ids;
}

struct OutboxTest : testing::Test {
  static std::uint64_t position_of(std::uint64_t id) { return id * kGiB; }

  ChangeKey add(Outbox::Entry entry) {
    entry.operation.set_id(++last_id);
    entry.position = position_of(last_id);
    outbox.add(std::move(entry), now);
    return last_id;
  }
  ChangeKey add(proto::Operation operation) { return add(Outbox::Entry{.operation = std::move(operation)}); }

  ChangeKey add_sealed(InodeId file, std::size_t length) {
    add(op::write(file, 0, length));
    return outbox.seal(file);
  }

  std::vector<ChangeKey> send(bool with_bytes = true) {
    std::vector<ChangeKey> keys;
    for (const Change* change : outbox.take_batch(++batches, with_bytes)) {
      keys.push_back(change->key);
    }
    return keys;
  }

  void upload() {
    for (Change* change : outbox.take_uploads(kGiB)) {
      change->stage = Stage::kReady;
    }
  }

  /// A full run of kBig, in two writes, that is being cut, and a write at `next` that began another.
  Change& cut_run_followed_by_write_at(std::uint64_t next) {
    add(op::write(kBig, 0, kRun / 2));
    add(op::write(kBig, kRun / 2, kRun / 2));
    add(op::write(kBig, next, 10));
    return *outbox.take_uploads(kGiB).at(0);
  }

  Outbox outbox;
  Instant now{1h};
  std::uint64_t last_id = 0;
  std::uint64_t batches = 0;
};

TEST_F(OutboxTest, WritesGatherInOneRunAndOverwrittenBytesAreNotSent) {
  const ChangeKey run = add(op::write(kSmall, 0, 100));
  add(op::write(kSmall, 50, 100));
  EXPECT_EQ(outbox.staged_bytes(), 150U);
  EXPECT_THAT(send(), IsEmpty());
  EXPECT_EQ(outbox.seal(kSmall), run);
  EXPECT_THAT(send(), ElementsAre(run));
  EXPECT_THAT(records_of(outbox.acknowledge(batches).at(0)), ElementsAre(1, 2));
  EXPECT_TRUE(outbox.empty());
}

TEST_F(OutboxTest, WriteNeverJoinsARunFromBeforeAnotherChange) {
  add(op::write(kSmall, 0, 100));
  add(op::truncate(kSmall, 0));
  add_sealed(kSmall, 10);
  EXPECT_THAT(send(), ElementsAre(1, 2, 3));
}

TEST_F(OutboxTest, OnlyOldRunsAreSealedByAge) {
  const ChangeKey old = add(op::write(kSmall, 0, 1));
  now += 1s;
  add(op::write(kBig, 0, 1));
  outbox.seal_born_before(now);
  EXPECT_THAT(send(), ElementsAre(old));
}

TEST_F(OutboxTest, UnrelatedChangesOvertakeAnUpload) {
  const ChangeKey made = add(op::create(kRoot, "big", kBig));
  const ChangeKey big = add_sealed(kBig, kMiB);
  const ChangeKey neighbour = add(op::create(kRoot, "small", kSmall));
  const ChangeKey small = add_sealed(kSmall, 10);
  EXPECT_THAT(send(), ElementsAre(made, neighbour, small));
  outbox.acknowledge(batches);
  EXPECT_FALSE(outbox.holds(kSmall, small));
  EXPECT_TRUE(outbox.holds(small));
  EXPECT_EQ(outbox.oldest_position(), position_of(big));
}

TEST_F(OutboxTest, ContentCommitsBeforeItsRenameAndBeforeAllThatFollowsFromThat) {
  const ChangeKey content = add(op::write(kBig, 0, kMiB));
  const ChangeKey renamed = add(op::rename(kRoot, "draft", kBig, kRoot, "final"));
  const ChangeKey name_reused = add(op::create(kRoot, "draft", kSmall));
  const ChangeKey written = add_sealed(kSmall, 10);
  EXPECT_THAT(send(), IsEmpty());
  upload();
  EXPECT_THAT(send(), ElementsAre(content, renamed, name_reused, written));
}

TEST_F(OutboxTest, DirectoryRenameOvertakesNothing) {
  const ChangeKey inside = add(op::write(kBig, 0, kMiB));
  const ChangeKey moved =
      add({.operation = op::rename(kRoot, "draft", kFolder, kRoot, "final"), .barrier = true});
  const ChangeKey unrelated = add(op::set_mode(kSmall, 0600));
  EXPECT_THAT(send(), ElementsAre(unrelated));
  upload();
  EXPECT_THAT(send(), ElementsAre(inside, moved));
}

TEST_F(OutboxTest, AncestorThatARenameReliesOnCountsAsTouched) {
  add({.operation = op::rename(kFolder, "a", kSmall, kSubfolder, "a"), .relies_on = {kRoot, kFolder, kRoot}});
  send();
  EXPECT_TRUE(outbox.touches(kRoot));
  outbox.acknowledge(batches);
  EXPECT_FALSE(outbox.touches(kRoot));
}

TEST_F(OutboxTest, ChangesThatNeedNoSpaceCanGoAlone) {
  add_sealed(kSmall, 10);
  const ChangeKey removal = add(op::remove(kRoot, "big", kBig));
  EXPECT_THAT(send(/*with_bytes=*/false), ElementsAre(removal));
}

TEST_F(OutboxTest, BatchIsBounded) {
  for (std::uint64_t file = 10; file < 20; ++file) {
    add_sealed(InodeId{file}, 300 * kKiB);
  }
  EXPECT_THAT(send(), ElementsAre(1, 2));
  EXPECT_THAT(send(), ElementsAre(3, 4));
  EXPECT_EQ(outbox.acknowledge(1).size(), 2U);
}

TEST_F(OutboxTest, TailPassesToTheNextRunWithTheRecordsThatAReplayNeeds) {
  Change& first = cut_run_followed_by_write_at(kRun);
  ASSERT_TRUE(outbox.pass_tail(first, kRun - kMiB));
  EXPECT_EQ(first.staged.allocated(), kRun - kMiB);
  EXPECT_THAT(records_of(first), ElementsAre(1));
  first.stage = Stage::kReady;
  send();
  outbox.acknowledge(batches);
  EXPECT_EQ(outbox.oldest_position(), position_of(2));

  outbox.seal_all();
  const Change& second = *outbox.take_uploads(kGiB).at(0);
  EXPECT_THAT(records_of(second), ElementsAre(2, 3));
  EXPECT_EQ(second.staged.allocated(), kMiB + 10);
  EXPECT_EQ(second.staged.slice().at(0).source, position_of(2) + kRun / 2 - kMiB);
}

TEST_F(OutboxTest, TailStaysIfTheNextRunDoesNotContinueIt) {
  EXPECT_FALSE(outbox.pass_tail(cut_run_followed_by_write_at(kRun - 1), kRun - kMiB));
}

TEST_F(OutboxTest, TailStaysIfSomeoneWaitsForIt) {
  add_sealed(kBig, kRun);
  add(op::write(kBig, kRun, 10));
  EXPECT_FALSE(outbox.pass_tail(*outbox.take_uploads(kGiB).at(0), kRun - kMiB));
}

TEST_F(OutboxTest, RunsOfOneFileAreCutOneAtATime) {
  Change& first = cut_run_followed_by_write_at(kRun);
  add(op::write(kBig, kRun + 10, kMiB));
  outbox.seal_all();
  EXPECT_THAT(outbox.take_uploads(kGiB), IsEmpty());
  first.stage = Stage::kUploading;
  EXPECT_EQ(outbox.take_uploads(kGiB).size(), 1U);
}

TEST_F(OutboxTest, ContentOfAFileThatTheServerNeverHadIsCancelled) {
  add(op::create(kRoot, "scratch", kBig));
  add(op::write(kBig, 0, kMiB));
  add(op::remove(kRoot, "scratch", kBig));
  ASSERT_TRUE(outbox.cancel_content(kBig));
  EXPECT_EQ(outbox.staged_bytes(), 0U);
  EXPECT_FALSE(outbox.has_uploads());
  EXPECT_THAT(send(), ElementsAre(1, 3));
  EXPECT_THAT(records_of(outbox.acknowledge(batches).at(1)), testing::UnorderedElementsAre(2, 3));
  EXPECT_FALSE(outbox.oldest_position());
}

TEST_F(OutboxTest, FullServerIsSparedEveryWriteThatOnlyHoldsUpADeletion) {
  add(op::create(kRoot, "filler", kBig));
  send();
  outbox.acknowledge(batches);
  add(op::write(kBig, 0, kMiB));
  add(op::truncate(kBig, 10));
  add(op::set_mode(kBig, 0600));
  add(op::remove(kRoot, "filler", kBig));
  ASSERT_FALSE(outbox.cancel_content(kBig));
  const auto position = outbox.oldest_position();
  EXPECT_THAT(outbox.cancel_last_writes_of_deleted(), ElementsAre(kBig));
  EXPECT_EQ(outbox.oldest_position(), position);
  EXPECT_THAT(send(), ElementsAre(4, 5));
  EXPECT_THAT(records_of(outbox.acknowledge(batches).at(1)), testing::UnorderedElementsAre(2, 3, 5));
}

TEST_F(OutboxTest, ContentStaysIfACrashCouldShowTheFileWithoutIt) {
  add(op::create(kRoot, "sent", kBig));
  send();
  add(op::write(kBig, 0, 10));
  add(op::remove(kRoot, "sent", kBig));
  EXPECT_FALSE(outbox.cancel_content(kBig));

  add(op::create(kRoot, "draft", kSmall));
  add(op::write(kSmall, 0, 10));
  add(op::rename(kRoot, "draft", kSmall, kRoot, "final"));
  add(op::remove(kRoot, "final", kSmall));
  EXPECT_FALSE(outbox.cancel_content(kSmall));
  EXPECT_EQ(outbox.staged_bytes(), 20U);
}

TEST_F(OutboxTest, UnsentChangesGoAgainInOrderAndUploadAgainOnlyIfChunksWereLost) {
  const ChangeKey big = add_sealed(kBig, kMiB);
  const ChangeKey small = add_sealed(kSmall, 10);
  EXPECT_THAT(send(), ElementsAre(small));
  upload();
  EXPECT_THAT(send(), ElementsAre(big));

  outbox.unsend(/*chunks_lost=*/false);
  EXPECT_THAT(outbox.acknowledge(batches), testing::SizeIs(0));
  EXPECT_THAT(send(), ElementsAre(big, small));

  outbox.unsend(/*chunks_lost=*/true);
  EXPECT_THAT(send(), ElementsAre(small));
  upload();
  EXPECT_THAT(send(), ElementsAre(big));
}

TEST_F(OutboxTest, OverAQuotaOnlyWhatFreesRoomMayGo) {
  add(op::create(kFolder, "new", kSubfolder));
  const ChangeKey removal = add(op::remove(kRoot, "big", kBig));
  const ChangeKey truncation = add(op::truncate(kSmall, 0));
  EXPECT_THAT(outbox.take_batch(1, /*with_bytes=*/false, /*only_freeing=*/true),
              ElementsAre(testing::Field(&Change::key, removal), testing::Field(&Change::key, truncation)));
}

}  // namespace
}  // namespace hither::client
