// Collecting and checking, with each step run on the test's own thread.

#include <gmock/gmock.h>

#include "server/chunked/volume_copy.h"
#include "server/chunked/workbench.h"
#include "server/coordination.h"

namespace hither::server {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

std::string digest_of(const std::string& content) { return std::string(chunk::Digest::of(content).view()); }

struct Upkeep : Coordination {
  proto::CollectReport collect(std::chrono::seconds grace = 0s) {
    return must(collect_garbage(bench, {.grace = grace, .absence = grace}));
  }
  proto::CheckReport check(CheckOptions options = {.verify_data = true}) {
    return must(check_volume(bench, options));
  }

  void put(const std::string& content, std::uint64_t offset = 0) {
    EXPECT_EQ(must(commit(ann, {write(file, offset, content)}, content)).conflicts_size(), 0);
  }

  /// As one object, which nothing refers to yet.
  Pack store_chunks(const std::vector<std::string>& contents) {
    std::deque<std::string> stored;
    std::vector<VerifiedChunk> made;
    made.reserve(contents.size());
    for (const std::string& content : contents) {
      made.push_back({.digest = digest_of(content),
                      .stored = stored.emplace_back(
                          chunk::encode(content, chunk::Digest::of(content), chunk::Compression::kNone)),
                      .plain_length = static_cast<std::uint32_t>(content.size())});
    }
    return must(chunks.pack(made));
  }

  void upload(const std::vector<std::string>& contents) {
    coordinator->index_chunks(store_chunks(contents), nullptr, {});
    pass(0s);
  }

  bool can_read(const std::string& content) {
    return chunks.get(chunk::Digest::of(content), 0, 1).has_value();
  }
  std::uint64_t stored_bytes() { return capacity - must(objects->free_bytes()); }

  void flip_a_bit_of(const std::string& content) {
    const proto::ChunkLocation location = coordinator->index().find(digest_of(content)).value();
    std::string bytes = must(chunks.read(location));
    bytes.back() ^= 1;
    must(objects->remove(location.object()));
    must(objects->put(location.object(), std::array{std::string_view(bytes)}));
  }

  /// Behind the coordinator's back.
  template <typename Message>
  void tamper(const std::string& key, const std::function<void(Message&)>& change) {
    Message message;
    ASSERT_TRUE(message.ParseFromString(must(store.get(key, kv::kLatest)).value().bytes));
    change(message);
    must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{key, message.SerializeAsString()}}));
  }

  const std::uint64_t capacity = must(objects->free_bytes());
  Workbench bench{.metadata = store,
                  .objects = *objects,
                  .chunks = chunks,
                  .step =
                      [this](const std::function<void(Coordinator&)>& change) {
                        change(*coordinator);
                        return coordinator->finish_group();
                      },
                  .progress = [](std::string_view) { return Result<void>(); }};
};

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
  EXPECT_EQ(collect(60s).chunks(), 1U);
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
  collect();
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

TEST_F(Upkeep, CheckNamesEveryNameOfADamagedFile) {
  put("precious");
  const InodeId folder = ann.new_inode();
  ASSERT_OK(
      commit(ann, {op::create(kRoot, "folder", folder, S_IFDIR | 0755), op::link(folder, "second", file)}));
  flip_a_bit_of("precious");
  EXPECT_EQ(check({}).problem_count(), 0U);
  EXPECT_THAT(check().damaged_files(), ElementsAre("/file", "/folder/second"));
  EXPECT_EQ(check({.repair = true}).damaged_file_count(), 2U);
}

TEST_F(Upkeep, CheckFindsAMissingObjectWithoutReadingData) {
  put("precious");
  must(objects->remove(coordinator->index().find(digest_of("precious")).value().object()));
  EXPECT_THAT(check({}).damaged_files(), ElementsAre("/file"));
}

TEST_F(Upkeep, WrongCountsAreFoundAndRepaired) {
  put("content");
  const std::string object = coordinator->index().find(digest_of("content")).value().object();
  tamper<proto::Inode>(keys::inode(file), [](auto& record) { record.set_links(3); });
  tamper<proto::Inode>(keys::inode(kRoot), [](auto& record) { record.set_entries(0); });
  tamper<proto::Usage>(keys::usage(), [](auto& usage) { usage.set_bytes(1); });
  tamper<proto::ChunkLocation>(keys::chunk(digest_of("content")), [](auto& one) { one.set_references(0); });
  tamper<proto::Object>(keys::object(object), [](auto& record) { record.set_dead_bytes(2); });
  must(restart());
  EXPECT_EQ(check().repairable(), 5U);
  EXPECT_TRUE(check({.repair = true}).repaired());
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_EQ(coordinator->summary().bytes, 7U);
}

TEST_F(Upkeep, FileThatLostItsNameIsReportedAndNeverDeletedByARepair) {
  put("content");
  must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{keys::entry(kRoot, "file")}}));
  must(restart());
  EXPECT_THAT(check({.repair = true}).damaged_files(), ElementsAre("/file"));
  collect();
  EXPECT_TRUE(can_read("content"));
}

TEST_F(Upkeep, FileThatLostItsManifestIsDamagedAndItsChunksAreNotRepairedAway) {
  put("content");
  must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{keys::span(file, 0)}}));
  must(restart());
  const proto::CheckReport report = check({.repair = true});
  EXPECT_THAT(report.damaged_files(), ElementsAre("/file"));
  EXPECT_FALSE(report.repaired());
}

TEST_F(Upkeep, CheckAndCopySeeOneVersionWhileWritesGoOn) {
  put("first");
  int writes = 0;
  bench.progress = [&](std::string_view) {
    put(std::to_string(++writes) + " later", 0);
    return Result<void>();
  };
  const auto unowned = [](auto& one) {
    return std::shared_ptr<std::decay_t<decltype(one)>>(&one, [](void*) {});
  };
  const VolumeStores copy{kv::make_memory_store(), object::make_memory_store()};
  must(copy_volume({unowned(store), unowned(*objects)}, version(), copy, bench.progress));
  ChunkStore copied(*copy.metadata, *copy.objects);
  EXPECT_OK(copied.get(chunk::Digest::of("first"), 0, 1));
  EXPECT_ERRNO(copied.get(chunk::Digest::of("1 later"), 0, 1), ENOENT);
  EXPECT_EQ(must(Coordinator::open(*copy.metadata, copied, {}, now))->summary().bytes, 5U);
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_GT(writes, 10);
}

}  // namespace
}  // namespace hither::server
