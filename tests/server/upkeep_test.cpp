// Collecting: garbage, the history that the retention and snapshots keep, and room on a full disk.

#include "server/chunked/caretaker.h"
#include "server/upkeep_fixture.h"

namespace hither::server {
namespace {

TEST_F(Upkeep, OverwrittenChunkGoesOnlyWhenItsGraceIsOver) {
  put("old");
  wall_s += 1000;
  put("new");
  wall_s += 59;
  EXPECT_EQ(collect(60s).chunks(), 0U);
  EXPECT_TRUE(can_read("old"));
  wall_s += 2;
  const std::uint64_t before = stored_bytes();
  const proto::CollectReport report = collect(60s);
  EXPECT_EQ(report.chunks(), 1U);
  EXPECT_EQ(report.freed_bytes(), before - stored_bytes());
  EXPECT_GT(report.old_records(), 0U);
  EXPECT_FALSE(can_read("old"));
  EXPECT_TRUE(can_read("new"));
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, ClockThatWasFarAheadDoesNotStopCollection) {
  wall_s += 1'000'000'000;
  put("old");
  put("new");
  wall_s -= 999'999'000;
  put("more", 100);
  wall_s += 61;
  EXPECT_EQ(collect(60s).chunks(), 1U);
}

TEST_F(Upkeep, ClockThatIsSetBackTakesNoHistoryWithIt) {
  for (const char* content : {"one", "two", "six", "ten"}) {
    wall_s += 1;
    put(content);
  }
  wall_s -= 300;
  EXPECT_EQ(collect(1h).chunks(), 0U);
  put("new");
  EXPECT_EQ(collect(1h).chunks(), 0U);
}

TEST_F(Upkeep, ChunkStaysUntilTheLastSpanDropsIt) {
  put("shared");
  put("shared", 100);
  put("shared", kSpan);
  ASSERT_OK(commit(ann, {op::truncate(file, 50)}));
  EXPECT_EQ(collect().chunks(), 0U);
  ASSERT_OK(commit(ann, {op::truncate(file, 0)}));
  EXPECT_EQ(must(collect_garbage(bench, {.grace = 0s, .dry_run = true})).chunks(), 1U);
  EXPECT_TRUE(can_read("shared"));
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_EQ(stored_bytes(), 0U);
}

TEST_F(Upkeep, IdleVolumeIsNotWrittenTo) {
  put("old");
  put("new");
  for (int count = 0; count < 3; ++count) {
    collect();
  }
  const kv::Version before = version();
  wall_s += 10;
  collect();
  EXPECT_EQ(version(), before);
}

TEST_F(Upkeep, UploadThatNeverCommitsGoesOnceItsClientHasLeft) {
  proto::Digests asked;
  asked.add_digests(digest_of("uploaded"));
  chunks.notes().expect(asked, "ann", now);
  upload({"uploaded"});
  EXPECT_EQ(collect().chunks(), 0U);
  coordinator->disconnected(ann.link);
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_EQ(stored_bytes(), 0U);
}

TEST_F(Upkeep, ObjectThatACrashLeftIsDeletedAndNeverIndexedLate) {
  const Pack pack = store_chunks({"in flight"});
  collect();
  EXPECT_GT(stored_bytes(), 0U);
  must(restart());
  collect();
  EXPECT_EQ(stored_bytes(), 0U);
  EXPECT_FALSE(coordinator->index().add(pack));
}

TEST_F(Upkeep, WriterThatDeduplicatedAgainstACollectedChunkIsAskedForIt) {
  put("again");
  put("other");
  collect();
  EXPECT_ERRNO(commit(ann, {write(file, 0, "again")}), ENODATA);
  --ann.batches;
  put("again");
  collect();
  EXPECT_TRUE(can_read("again"));
}

TEST_F(Upkeep, SharedChunkThatIsGoneIsReportedAndHoldsNothingUp) {
  proto::Operation copy = write(file, 0, "gone");
  copy.mutable_write()->set_shared(true);
  EXPECT_EQ(must(commit(ann, {copy})).conflicts_size(), 1);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, CommitThatWaitsForLeasesKeepsItsChunks) {
  outlast_others(bob);
  acquire(bob, want(file, LEASE_EXCLUSIVE));
  must(connect(ann));
  const std::uint64_t late = send(ann, ann.batch({write(file, 0, "late")}, "late"));
  EXPECT_ERRNO(ann.reply<proto::Committed>(late), kWaiting);
  collect();
  give_back(bob);
  EXPECT_OK(ann.reply<proto::Committed>(late));
  EXPECT_TRUE(can_read("late"));
}

TEST_F(Upkeep, AbsentSessionKeepsTheVersionThatItKnewAndNothingLater) {
  put("base");
  outlast_others(bob);
  const proto::Generation base =
      lease_in(acquire(bob, want(file, LEASE_EXCLUSIVE)), file).record().generation();
  for (const char* content : {"then", "last"}) {
    proto::Operation overwrite = write(file, 0, content);
    *overwrite.mutable_write()->mutable_base() = base;
    EXPECT_EQ(must(commit(bob, {overwrite}, content)).conflicts_size(), 0);
  }
  EXPECT_EQ(collect().absent_sessions(), 1U);
  EXPECT_TRUE(can_read("base"));
  EXPECT_FALSE(can_read("then"));
  recover(ann);
  EXPECT_EQ(collect().absent_sessions(), 0U);
  EXPECT_FALSE(can_read("base"));
}

TEST_F(Upkeep, ReplacedServerPassesOverThePinsOfSessionsThatItNeverKnew) {
  const std::unique_ptr<Coordinator> replaced = std::move(coordinator);
  must(restart());
  must(connect(cat, {pin_of(file)}));
  EXPECT_EQ(replaced->give_up_unlinked_files(0s, /*dry_run=*/false), 0U);
}

TEST_F(Upkeep, UnlinkedFileOfASessionThatStaysAwayIsGivenUp) {
  unlink_under_ann();
  EXPECT_EQ(collect().unlinked_files(), 0U);
  outlast_others(bob);
  wall_s += 59;
  EXPECT_EQ(collect(60s).unlinked_files(), 0U);
  EXPECT_TRUE(can_read("kept"));
  EXPECT_EQ(collect().unlinked_files(), 1U);
  EXPECT_EQ(stored_bytes(), 0U);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, ObjectIsRepackedOnceMostOfItIsDead) {
  upload({"aaaa", "bbbb", "cccc"});
  const std::uint64_t whole = stored_bytes();
  ASSERT_OK(commit(ann, {write(file, 0, "aaaa"), write(file, 4, "bbbb")}));
  collect();
  EXPECT_EQ(stored_bytes(), whole);
  ASSERT_OK(commit(ann, {op::truncate(file, 4)}));
  EXPECT_EQ(collect().freed_bytes(), whole * 2 / 3);
  EXPECT_EQ(stored_bytes(), whole / 3);
  EXPECT_TRUE(can_read("aaaa"));
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, DamagedChunkCountsAsAbsentEvenAfterARestartAndTheSameBytesMendIt) {
  put("precious");
  flip_a_bit_of("precious");
  EXPECT_ERRNO(chunks.get(chunk::Digest::of("precious"), 0, 1), EIO);
  pass(0s);
  proto::Digests asked;
  asked.add_digests(digest_of("precious"));
  EXPECT_EQ(must(ChunkStore(store, *objects).find_missing(asked)).digests_size(), 1);
  put("precious", 100);
  EXPECT_TRUE(can_read("precious"));
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, SnapshotKeepsItsVersionAndThoseBetweenGo) {
  put("one");
  const kv::Version first = take_snapshot("first");
  put("two");
  const kv::Version between = version();
  put("six");
  take_snapshot("second");
  put("ten");
  const proto::CollectReport report = collect();
  EXPECT_EQ(report.chunks(), 1U);
  EXPECT_EQ(report.history_bytes(), stored_bytes() * 2 / 3);
  EXPECT_TRUE(can_read("one") && can_read("six") && !can_read("two"));
  EXPECT_EQ(count_rows('m', first), 1U);
  EXPECT_EQ(count_rows('m', between), 0U);
  EXPECT_THAT(check().problems(), IsEmpty());

  drop_snapshot("first");
  drop_snapshot("second");
  EXPECT_EQ(collect().history_bytes(), 0U);
  EXPECT_EQ(count_rows('m', first), 0U);
  EXPECT_EQ(coordinator->summary().stored_bytes, stored_bytes());
}

TEST_F(Upkeep, SnapshotThatIsTakenDuringACollectionIsWhole) {
  int count = 0;
  bench.progress = [&](std::string_view) {
    put(std::to_string(100 + ++count));
    take_snapshot(std::to_string(count));
    put("---");
    return Result<void>();
  };
  collect();
  bench.progress = [](std::string_view) { return Result<void>(); };
  collect();
  EXPECT_GT(count, 5);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, NothingGoesUnlessTheHorizonHasBeenCommitted) {
  put("old");
  const kv::Version old = version();
  put("new");
  store.fault = FaultyStore::Fault::kBeforeCommit;
  EXPECT_ERRNO(collect_garbage(bench, {.grace = 0s}), EIO);
  EXPECT_TRUE(can_read("old"));
  EXPECT_EQ(count_rows('m', old), 1U);
}

TEST_F(Upkeep, DryRunLeavesTheHorizonWhereItIs) {
  put("old");
  put("new");
  const kv::Version before = version();
  EXPECT_EQ(must(collect_garbage(bench, {.grace = 0s, .dry_run = true})).history_bytes(), 0U);
  EXPECT_EQ(version(), before);
}

TEST_F(Upkeep, CloneUnderWayIsLeftAloneAndKeepsItsSource) {
  const InodeId folder = add_folder(kRoot, "folder");
  const InodeId inner = add_file(folder, "inner", "inner");
  stage_clone("folder", "copy");
  edit({op::remove(folder, "inner", inner)});
  collect();
  EXPECT_THAT(check().problems(), IsEmpty());
  let_ann_answer();
  EXPECT_EQ(count_rows('g'), 0U);
  collect();
  EXPECT_TRUE(can_read("inner"));
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_EQ(coordinator->summary().inodes, 4U);
}

TEST_F(Upkeep, CloneThatARestartCutShortLeavesNothingBehind) {
  const InodeId folder = add_folder(kRoot, "folder");
  const InodeId inner = add_file(folder, "inner", "inner");
  edit({op::link(folder, "second", inner)});
  stage_clone("folder", "copy");
  must(restart());
  recover(ann);
  recover(bob);
  edit({op::remove(folder, "inner", inner), op::remove(folder, "second", inner)});
  EXPECT_THAT(check().problems(), IsEmpty());
  collect();
  EXPECT_EQ(count_rows('g') + count_rows('h') + count_rows('m'), 0U);
  EXPECT_EQ(count_rows('i'), 3U);
  EXPECT_EQ(count_rows('e'), 2U);
  EXPECT_EQ(stored_bytes(), 0U);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Upkeep, RequestIdIsRememberedForSevenDays) {
  proto::Command command = cloning("file", "copy");
  command.set_request_id("once");
  must(order(command));
  wall_s += std::chrono::seconds(std::chrono::days(7)).count();
  collect();
  EXPECT_TRUE(must(order(command)).repeated());
  ++wall_s;
  collect();
  EXPECT_EQ(count_rows('r'), 0U);
}

TEST_F(Upkeep, EventsExpireWithTheHorizonButStayForAWatcherThatStillReads) {
  put("one");
  put("two");
  const kv::Version wanted = version();
  put("six");
  const kv::Version last = version();
  bench.oldest_watched = [&] { return wanted; };
  collect();
  EXPECT_EQ(volume_record().events_expired(), last);
  EXPECT_EQ(volume_record().events_erased(), wanted - 1);
  EXPECT_EQ(count_rows('v'), 2U);
  bench.oldest_watched = [] { return kv::kLatest; };
  collect();
  EXPECT_EQ(volume_record().events_erased(), last);
  EXPECT_EQ(count_rows('v') + count_rows('t'), 0U);
}

TEST_F(Upkeep, CursorThatHasMissedNothingNeverExpires) {
  proto::Command command;
  command.mutable_watch();
  command.mutable_watch()->set_cursor(must(order(command)).events().cursor());
  upload({"unseen"});
  collect();
  EXPECT_OK(order(command));
  put("seen");
  collect();
  EXPECT_ERRNO(order(command), ESTALE);
}

struct Retention : Upkeep {
  Retention() { retention = 1000s; }

  /// Ten seconds apart, and each over the last. Returns the bytes that one takes.
  std::uint64_t put_each(const std::vector<std::string>& contents) {
    for (const std::string& content : contents) {
      put(content);
      wall_s += 10;
    }
    return coordinator->index().find(digest_of(contents.back())).value().stored_length();
  }

  proto::CollectReport squeeze(std::uint64_t bytes) {
    return must(collect_garbage(bench, {.grace = 0s}, bytes));
  }

  Result<proto::SessionOpened> open_view(Actor& actor, std::int64_t seconds) {
    proto::OpenSession request;
    request.set_secret(actor.name);
    request.mutable_at()->set_seconds(seconds);
    actor.link = std::make_shared<Recorder>();
    actor.link->identity = {.client = actor.name};
    return actor.reply<proto::SessionOpened>(send(actor, net::make_frame(proto::VERB_OPEN_SESSION, request)));
  }

  const std::int64_t start_s = wall_s;
};

TEST_F(Retention, HistoryGoesAsTheWindowMovesThoughNothingIsWritten) {
  put_each({"one", "two", "six"});
  wall_s = start_s + 1009;
  EXPECT_EQ(collect().chunks(), 0U);
  ++wall_s;
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_TRUE(can_read("two"));
  wall_s += 10;
  EXPECT_EQ(collect().history_bytes(), 0U);
  EXPECT_FALSE(coordinator->summary().squeezed);
}

TEST_F(Retention, IdleVolumeComesToRest) {
  put_each({"old", "new"});
  const auto versions_in_five_windows = [this] {
    const kv::Version before = version();
    for (int step = 0; step < 50; ++step) {
      wall_s += 100;
      collect();
    }
    return version() - before;
  };
  EXPECT_GT(versions_in_five_windows(), 0U);
  EXPECT_EQ(versions_in_five_windows(), 0U);
  EXPECT_EQ(count_rows('t'), 0U);
}

TEST_F(Retention, LongerGraceKeepsMore) {
  put_each({"old", "new"});
  wall_s += 1500;
  EXPECT_EQ(collect(2000s).chunks(), 0U);
  EXPECT_EQ(collect(1200s).chunks(), 1U);
}

TEST_F(Retention, UploadThatWasNeverNamedGoesAfterTheGrace) {
  put_each({"old", "new"});
  upload({"failed"});
  wall_s += 59;
  EXPECT_EQ(collect(60s).chunks(), 0U);
  wall_s += 2;
  EXPECT_EQ(collect(60s).chunks(), 1U);
  EXPECT_TRUE(can_read("old"));
}

TEST_F(Retention, HorizonNeverMovesBack) {
  put_each({"old", "new"});
  wall_s += 1000;
  collect();
  const proto::Volume before = volume_record();
  coordinator->configure({.retention = 9000s});
  collect();
  EXPECT_EQ(volume_record().horizon(), before.horizon());
  EXPECT_EQ(coordinator->summary().earliest_s, wall_s - 1000);
}

TEST_F(Retention, ViewKeepsItsVersionUntilItsSessionLapses) {
  put_each({"one", "two", "six"});
  const kv::Version view = must(open_view(cat, start_s + 5)).view();
  wall_s += 2000;
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_TRUE(can_read("one"));
  EXPECT_EQ(count_rows('m', view), 1U);
  outlast_others(ann);
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_ERRNO(connect(cat), ESTALE);
}

TEST_F(Retention, WhatARevokedClientBuiltOnGoesWithTheRestOfTheHistory) {
  put_each({"old"});
  warden->revoke(bob.name);
  coordinator->release_client(bob.name, /*for_good=*/true);
  put_each({"new"});
  const proto::CollectReport early = collect();
  EXPECT_EQ(early.chunks(), 0U);
  EXPECT_EQ(early.absent_sessions(), 0U);
  wall_s += 2000;
  EXPECT_EQ(must(collect_garbage(bench, {.grace = 0s, .dry_run = true})).chunks(), 1U);
  EXPECT_EQ(collect().chunks(), 1U);
  EXPECT_THAT(coordinator->standing().pinned, IsEmpty());
}

TEST_F(Retention, LapsedViewWithinTheWindowIsKept) {
  put_each({"old", "new"});
  must(open_view(cat, start_s + 5));
  outlast_others(ann);
  EXPECT_EQ(collect().chunks(), 0U);
  EXPECT_OK(connect(cat));
}

TEST_F(Retention, ShortSpaceTakesTheOldestHistoryAndNoMoreThanItNeeds) {
  const std::uint64_t each = put_each({"one", "two", "six", "ten", "now"});
  EXPECT_EQ(squeeze(each + 1).freed_bytes(), 2 * each);
  EXPECT_TRUE(!can_read("two") && can_read("six"));
  EXPECT_TRUE(coordinator->summary().squeezed);
  EXPECT_EQ(coordinator->summary().earliest_s, start_s + 20);
  EXPECT_ERRNO(open_view(cat, start_s + 19), ERANGE);
  EXPECT_EQ(count_rows('m', must(open_view(cat, start_s + 20)).view()), 1U);
}

TEST_F(Retention, LaterCollectionDoesNotPromiseWhatShortSpaceTook) {
  squeeze(put_each({"old", "new"}));
  const std::int64_t earliest_s = coordinator->summary().earliest_s;
  collect();
  collect();
  EXPECT_EQ(coordinator->summary().earliest_s, earliest_s);
  EXPECT_GT(earliest_s, start_s);
}

TEST_F(Retention, ShortSpaceTakesGarbageBeforeHistory) {
  const std::uint64_t each = put_each({"old", "new"});
  upload({"failed"});
  EXPECT_EQ(squeeze(each).chunks(), 1U);
  EXPECT_TRUE(can_read("old"));
  EXPECT_FALSE(coordinator->summary().squeezed);
}

TEST_F(Retention, ShortSpaceSparesSnapshotsAndHistoryThatFreesNothing) {
  put_each({"one"});
  take_snapshot("kept");
  put_each({"two"});
  EXPECT_EQ(squeeze(kGiB).chunks(), 0U);
  EXPECT_FALSE(coordinator->summary().squeezed);
  put_each({"six"});
  EXPECT_EQ(squeeze(kGiB).chunks(), 1U);
  EXPECT_TRUE(can_read("one"));
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Retention, ShortSpaceGoesOnUntilAnObjectIsReallyFreed) {
  upload({"one", "two", "six", "now"});
  put_each({"one", "two", "six", "now"});
  EXPECT_EQ(squeeze(1).chunks(), 3U);
  EXPECT_TRUE(can_read("now"));
}

TEST_F(Retention, LapsedViewDoesNotHoldUpShortSpace) {
  put_each({"old", "new"});
  must(open_view(cat, start_s + 5));
  EXPECT_EQ(squeeze(1).chunks(), 0U);
  outlast_others(ann);
  EXPECT_EQ(squeeze(1).chunks(), 1U);
}

TEST(ShortSpace, MarginFitsTheDiskAndTheHistory) {
  const auto missing_mib = [](std::uint64_t free_mib, std::uint64_t stored_mib, std::uint64_t history_mib) {
    proto::Storage storage;
    storage.set_stored_bytes(stored_mib * kMiB);
    storage.set_history_bytes(history_mib * kMiB);
    return missing_bytes(free_mib * kMiB, storage) / kMiB;
  };
  EXPECT_EQ(missing_mib(256, 10'000, 1000), 0U);
  EXPECT_EQ(missing_mib(255, 10'000, 1000), 65U);
  EXPECT_EQ(missing_mib(900, 50'000, 16'000), 350U);
  EXPECT_EQ(missing_mib(100, 200, 100), 0U);
  EXPECT_EQ(missing_mib(60, 10, 10), 20U);
}

/// A caretaker with its own thread, and a disk of 128 MiB.
struct SmallDisk : Retention {
  void SetUp() override {
    Retention::SetUp();
    const Workbench shared{.metadata = store,
                           .objects = *disk,
                           .chunks = chunks_on_disk,
                           .step = [this](const std::function<void(Coordinator&)>& change) {
                             const std::scoped_lock lock(mutex);
                             return bench.step(change);
                           }};
    coordinator = must(Coordinator::open(
        store, chunks_on_disk,
        {.calendar = [this] { return std::chrono::system_clock::time_point(std::chrono::seconds(wall_s)); }},
        now));
    recover(ann);
    recover(bob);
    caretaker.emplace(shared, "test");
  }

  /// 4 MiB that nothing else has.
  Result<void> upload_and_write(std::uint64_t offset) {
    const std::string content = std::string(4 * kMiB, static_cast<char>(++uploads));
    const std::string stored = chunk::encode(content, chunk::Digest::of(content), chunk::Compression::kNone);
    proto::Digests asked;
    asked.add_digests(digest_of(content));
    chunks_on_disk.notes().expect(asked, "ann", now);
    HITHER_ASSIGN(const Pack pack,
                  caretaker->pack(std::array{VerifiedChunk{
                      .digest = asked.digests(0), .stored = stored, .plain_length = 4 * kMiB}}));
    const std::scoped_lock lock(mutex);
    coordinator->index_chunks(pack, nullptr, {});
    edit({write(file, offset, content)});
    return {};
  }

  void TearDown() override {
    caretaker.reset();
    coordinator.reset();
  }

  std::unique_ptr<object::Store> disk = object::make_memory_store(128 * kMiB);
  ChunkStore chunks_on_disk{store, *disk};
  std::mutex mutex;
  std::optional<Caretaker> caretaker;
  int uploads = 0;
};

TEST_F(SmallDisk, WriterIsNeverRefusedWhileHistoryCanGo) {
  for (int count = 0; count < 40; ++count) {
    ASSERT_OK(upload_and_write(0));
  }
  caretaker->stop();
  EXPECT_GT(volume_record().squeezed_at(), 0);
}

TEST_F(SmallDisk, WriterIsRefusedOnceItIsFullOfLiveDataAndGoesOnAfterARemoval) {
  for (std::uint64_t count = 0; count < 23; ++count) {
    ASSERT_OK(upload_and_write(count * 4 * kMiB));
  }
  EXPECT_ERRNO(upload_and_write(kGiB), ENOSPC);
  {
    const std::scoped_lock lock(mutex);
    edit({op::truncate(file, 0)});
  }
  EXPECT_OK(upload_and_write(0));
}

}  // namespace
}  // namespace hither::server
