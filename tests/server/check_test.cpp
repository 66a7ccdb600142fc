// What a check finds in a store that has been broken, and what a backup keeps.

#include <fmt/core.h>

#include "server/chunked/snapshots.h"
#include "server/chunked/volume_copy.h"
#include "server/upkeep_fixture.h"

namespace hither::server {
namespace {

using testing::Contains;

struct Checking : Upkeep {
  void set_quota(const std::string& folder, bool limited = true) {
    proto::Command command = at(folder);
    limited ? command.mutable_set_quota()->set_bytes(kGiB)
            : command.mutable_set_quota()->set_lift_bytes(true);
    must(order(command));
  }

  /// `outer/inner/leaf`, with a quota on each folder.
  void make_quotas() {
    outer = add_folder(kRoot, "outer");
    inner = add_folder(outer, "inner");
    leaf = add_file(inner, "leaf", "leaf");
    set_quota("outer/inner");
    set_quota("outer");
    EXPECT_THAT(check().problems(), IsEmpty());
  }

  /// After the store has been tampered with.
  std::vector<std::string> problems() {
    must(restart());
    const proto::CheckReport report = check();
    return {report.problems().begin(), report.problems().end()};
  }

  void expect_repaired(const std::string& problem) {
    EXPECT_THAT(problems(), ElementsAre(HasSubstr(problem)));
    EXPECT_TRUE(check({.repair = true}).repaired());
    EXPECT_THAT(check().problems(), IsEmpty());
  }

  /// Takes a row's value out of the versions that show it, and leaves the present as it is.
  void lose_past_of(const std::string& key) {
    tamper({.key = key, .bytes = must(store.get(key, kv::kLatest)).value().bytes, .keep_history = false});
  }

  InodeId outer{};
  InodeId inner{};
  InodeId leaf{};
};

TEST_F(Checking, CheckNamesEveryNameOfADamagedFile) {
  put("precious");
  const InodeId folder = ann.new_inode();
  ASSERT_OK(
      commit(ann, {op::create(kRoot, "folder", folder, S_IFDIR | 0755), op::link(folder, "second", file)}));
  flip_a_bit_of("precious");
  EXPECT_EQ(check({}).problem_count(), 0U);
  EXPECT_THAT(check().damaged_files(), ElementsAre("/file", "/folder/second"));
  EXPECT_EQ(check({.repair = true}).damaged_file_count(), 2U);
}

TEST_F(Checking, CheckFindsAMissingObjectWithoutReadingData) {
  put("precious");
  must(objects->remove(coordinator->index().find(digest_of("precious")).value().object()));
  EXPECT_THAT(check({}).damaged_files(), ElementsAre("/file"));
}

TEST_F(Checking, WrongCountsAreFoundAndRepaired) {
  put("content");
  const std::string object = coordinator->index().find(digest_of("content")).value().object();
  tamper<proto::Inode>(keys::inode(file), [](auto& record) { record.set_links(3); });
  tamper<proto::Inode>(keys::inode(kRoot), [](auto& record) { record.set_entries(0); });
  tamper<proto::Quota>(keys::quota(kVolumeQuota), [](auto& one) { one.mutable_usage()->set_bytes(1); });
  tamper<proto::ChunkLocation>(keys::chunk(digest_of("content")), [](auto& one) { one.set_references(0); });
  tamper<proto::Object>(keys::object(object), [](auto& record) { record.set_dead_bytes(2); });
  must(restart());
  EXPECT_EQ(check().repairable(), 6U);
  EXPECT_TRUE(check({.repair = true}).repaired());
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_EQ(coordinator->summary().bytes, 7U);
}

TEST_F(Checking, FileThatLostItsNameIsReportedAndNeverDeletedByARepair) {
  put("content");
  must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{keys::entry(kRoot, "file")}}));
  must(restart());
  EXPECT_THAT(check({.repair = true}).damaged_files(), ElementsAre("/file"));
  collect();
  EXPECT_TRUE(can_read("content"));
}

TEST_F(Checking, FileThatLostItsManifestIsDamagedAndItsChunksAreNotRepairedAway) {
  put("content");
  must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{keys::span(file, 0)}}));
  must(restart());
  const proto::CheckReport report = check({.repair = true});
  EXPECT_THAT(report.damaged_files(), ElementsAre("/file"));
  EXPECT_FALSE(report.repaired());
}

TEST_F(Checking, WrongStorageCountersAreRepaired) {
  put("old");
  put("new");
  tamper<proto::Storage>(keys::storage(), [](auto& storage) { storage.set_stored_bytes(1); });
  expect_repaired("the volume stores");
  tamper<proto::Storage>(keys::storage(), [](auto& storage) { storage.set_history_bytes(kGiB); });
  expect_repaired("the volume stores");
  EXPECT_EQ(coordinator->summary().history_bytes, stored_bytes() / 2);
}

TEST_F(Checking, ReferencesOfAClonesFilesCount) {
  put("content");
  must(order(cloning("file", "copy")));
  tamper<proto::ChunkLocation>(keys::chunk(digest_of("content")), [](auto& one) { one.set_references(1); });
  expect_repaired("has 2 references, and records 1");
}

TEST_F(Checking, UnfinishedCloneIsAProblemOnlyWithoutItsMark) {
  add_file(add_folder(kRoot, "folder"), "inner", "inner");
  stage_clone("folder", "copy");
  EXPECT_THAT(problems(), IsEmpty());
  EXPECT_EQ(check().inodes(), 4U);
  tamper({must(store.scan(keys::make('g'), keys::make('h'), 1, kv::kLatest)).at(0).key});
  EXPECT_THAT(problems(), Contains(HasSubstr("is in something that is not a directory")));
}

TEST_F(Checking, IndexOfLinkedFilesIsRepaired) {
  edit({op::link(kRoot, "second", file)});
  tamper({keys::name(file, kRoot, "second")});
  expect_repaired("/second is missing from the index");
  tamper({keys::name(file, kRoot, "third"), ""});
  expect_repaired("/third is in the index");
  EXPECT_EQ(count_rows('h'), 2U);
}

TEST_F(Checking, FileWithTwoNamesMustKnowThatItIsLinked) {
  edit({op::link(kRoot, "second", file)});
  tamper<proto::Inode>(keys::inode(file), [](auto& record) { record.clear_linked(); });
  EXPECT_THAT(problems(), Contains(HasSubstr("disagrees with its inode")));
}

TEST_F(Checking, WrongUsageOfAQuotaIsRepaired) {
  make_quotas();
  tamper<proto::Quota>(keys::quota(QuotaId{raw(outer)}),
                       [](auto& one) { one.mutable_usage()->set_inodes(9); });
  expect_repaired("the quota of /outer holds 4 bytes in 2 inodes, and records 4 in 9");
}

TEST_F(Checking, InodeUnderTheWrongQuotaIsFound) {
  make_quotas();
  tamper<proto::Inode>(keys::inode(leaf), [this](auto& record) { record.set_quota(raw(outer)); });
  EXPECT_THAT(problems(), Contains(HasSubstr("/outer/inner/leaf counts against another quota")));
}

TEST_F(Checking, QuotaThatHasLostItsRowIsFound) {
  make_quotas();
  tamper({keys::quota(QuotaId{raw(outer)})});
  EXPECT_THAT(problems(),
              testing::IsSupersetOf({"the quota of /outer has lost its limits",
                                     "the quota of /outer/inner lies in a quota that is missing",
                                     "the quota of /outer is missing, and 1 inodes count against it"}));
}

TEST_F(Checking, QuotaThatItsFolderHasForgottenIsFound) {
  make_quotas();
  tamper<proto::Inode>(keys::inode(inner), [](auto& record) { record.clear_has_quota(); });
  EXPECT_THAT(problems(), Contains("the quota of /outer/inner has limits that its folder does not know of"));
}

TEST_F(Checking, QuotaInTheWrongPlaceIsFoundEvenInALoop) {
  make_quotas();
  tamper<proto::Quota>(keys::quota(QuotaId{raw(outer)}), [this](auto& one) { one.set_outer(raw(inner)); });
  EXPECT_THAT(problems(), Contains("the quota of /outer lies in another quota than its folder does"));
}

TEST_F(Checking, LinkAcrossAQuotaAndALiftedQuotaAreNoProblem) {
  edit({op::link(add_folder(kRoot, "folder"), "second", file)});
  set_quota("folder");
  EXPECT_THAT(check().problems(), IsEmpty());
  set_quota("folder", false);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Checking, UnlinkedFileThatIsOpenStillCounts) {
  unlink_under_ann();
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_EQ(coordinator->summary().inodes, 1U);
}

TEST_F(Checking, WrongCountOfSnapshotsIsRepaired) {
  take_snapshot("one");
  take_snapshot("two");
  EXPECT_EQ(check().snapshots(), 2U);
  tamper<proto::Inode>(keys::inode(kRoot), [](auto& record) { record.set_snapshots(0); });
  expect_repaired("/ has 2 snapshots, and records 0");
}

TEST_F(Checking, SnapshotThatNamesTheWrongThingIsFound) {
  const InodeId folder = add_folder(kRoot, "folder");
  take_snapshot("one");
  const std::string key = keys::entry(fs::shelf_of(kRoot), "one");
  tamper<proto::Entry>(key, [&](auto& entry) { entry.set_inode(raw(folder)); });
  EXPECT_THAT(problems(), ElementsAre("the name /.snapshots/one leads to another folder"));
  tamper<proto::Entry>(key, [](auto& entry) { entry.set_version(1'000'000); });
  EXPECT_THAT(problems(), Contains(HasSubstr("a version that is still to come")));
}

TEST_F(Checking, DamageIsNamedInEverySnapshotThatHasIt) {
  const InodeId folder = add_folder(kRoot, "folder");
  const InodeId doomed = add_file(folder, "doomed", "precious");
  take_snapshot("one");
  take_snapshot("two", "folder");
  edit({op::remove(folder, "doomed", doomed)});
  take_snapshot("three");
  flip_a_bit_of("precious");
  EXPECT_EQ(check({}).problem_count(), 0U);
  const proto::CheckReport report = check();
  EXPECT_EQ(report.problem_count(), 1U);
  EXPECT_THAT(report.damaged_files(),
              ElementsAre("/.snapshots/one/folder/doomed", "/folder/.snapshots/two/doomed"));
}

TEST_F(Checking, DamageOutsideASnapshotsFolderIsNoProblem) {
  add_folder(kRoot, "folder");
  put("old");
  take_snapshot("one", "folder");
  put("new");
  flip_a_bit_of("old");
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Checking, SnapshotThatHasLostRowsIsFound) {
  const InodeId folder = add_folder(kRoot, "folder");
  const InodeId other = add_file(kRoot, "other", "other");
  add_file(folder, "inner", "inner");
  put("content");
  take_snapshot("one");
  lose_past_of(keys::span(file, 0));
  lose_past_of(keys::inode(other));
  lose_past_of(keys::entry(folder, "inner"));
  EXPECT_THAT(problems(),
              testing::UnorderedElementsAre("/.snapshots/one/file has lost some of its manifest",
                                            "/.snapshots/one/other has lost its inode",
                                            "/.snapshots/one/folder has lost some of its entries"));
  EXPECT_EQ(check().damaged_file_count(), 3U);
}

TEST_F(Checking, SnapshotWhoseChunkIsNotIndexedIsFound) {
  put("old");
  take_snapshot("one");
  put("new");
  tamper({keys::chunk(digest_of("old"))});
  EXPECT_THAT(problems(), Contains(HasSubstr("is not in the index")));
  EXPECT_THAT(check().damaged_files(), ElementsAre("/.snapshots/one/file"));
}

TEST_F(Checking, ChunkThatIsNotKeptForASnapshotIsSavedByARepair) {
  put("old");
  const kv::Version first = take_snapshot("one");
  take_snapshot("two");
  put("new");
  const std::string digest = digest_of("old");
  tamper<proto::ChunkLocation>(keys::chunk(digest), [&](auto& one) { one.set_released(first + 1); });
  tamper({keys::queued(first + 1, digest), ""});
  expect_repaired("is in a snapshot, and is not kept for it");
  recover(ann);
  recover(bob);
  drop_snapshot("one");
  collect();
  EXPECT_THAT(check().problems(), IsEmpty());
}

/// Every path below a directory, with its inode and content, as the server would show them.
std::string describe_tree(Tree& tree, ChunkStore& chunks, InodeId top) {
  std::string text;
  for (std::vector<InodeId> unvisited{top}; !unvisited.empty();) {
    const InodeId id = unvisited.back();
    unvisited.pop_back();
    text += fmt::format("{} {}", tree.path_of(id), to_hex(must(tree.read(id))->SerializeAsString()));
    proto::Lease lease;
    tree.describe_manifest(id, 0, 100, lease);
    for (const proto::Extent& extent : lease.extents()) {
      text += " " + to_hex(must(chunks.get(chunk::Digest::from_bytes(extent.chunk()).value(), 0, 1)));
    }
    for (const proto::Page page = tree.page(id, 0, 100); const proto::Entry& entry : page.entries()) {
      text += " " + entry.name();
      unvisited.push_back(InodeId{entry.inode()});
    }
    text += "\n";
  }
  return text;
}

/// By name, with the present under "".
std::map<std::string, std::string> describe_all(kv::Store& store, ChunkStore& chunks) {
  Past present(store, chunks, must(store.latest_version()));
  std::map<std::string, std::string> all{{"", describe_tree(present.tree, chunks, kRoot)}};
  for (const auto& [folder, snapshot] : list_snapshots(present.records)) {
    Past past(store, chunks, snapshot.version());
    all[snapshot.name()] = describe_tree(past.tree, chunks, folder);
  }
  return all;
}

/// A copy of a volume, opened.
struct Restored {
  Restored(kv::Store& metadata, object::Store& objects, kv::Version at, const Progress& progress) {
    const auto unowned = [](auto& one) {
      return std::shared_ptr<std::decay_t<decltype(one)>>(&one, [](void*) {});
    };
    report = must(copy_volume({unowned(metadata), unowned(objects)}, at, stores, progress));
    coordinator = must(Coordinator::open(*stores.metadata, chunks, {}, {}));
  }

  void expect_sound() const {
    EXPECT_THAT(must(check_volume(bench, {.verify_data = true})).problems(), IsEmpty());
  }
  void collect() const { must(collect_garbage(bench, {.grace = 0s})); }
  bool can_read(const std::string& content) {
    return chunks.get(chunk::Digest::of(content), 0, 1).has_value();
  }

  void order(const proto::Command& command) {
    Result<proto::Outcome> answer = fail(kWaiting);
    coordinator->run(command, this, [&](const Result<proto::Outcome>& outcome) { answer = outcome; });
    must(coordinator->finish_group());
    EXPECT_OK(answer);
  }

  VolumeStores stores{kv::make_memory_store(), object::make_memory_store()};
  ChunkStore chunks{*stores.metadata, *stores.objects};
  proto::CopyReport report;
  std::unique_ptr<Coordinator> coordinator;
  Workbench bench = bench_for(*stores.metadata, *stores.objects, chunks, coordinator);
};

using Backup = Checking;

TEST_F(Backup, CheckAndCopySeeOneVersionWhileWritesGoOn) {
  put("first");
  int writes = 0;
  bench.progress = [&](std::string_view) {
    put(std::to_string(++writes) + " later", 0);
    return Result<void>();
  };
  Restored copy(store, *objects, version(), bench.progress);
  EXPECT_TRUE(copy.can_read("first"));
  EXPECT_FALSE(copy.can_read("1 later"));
  EXPECT_EQ(copy.coordinator->summary().bytes, 5U);
  EXPECT_THAT(check().problems(), IsEmpty());
  EXPECT_GT(writes, 10);
}

TEST_F(Backup, SnapshotsReadTheSameAlsoAfterACollectionAndInACopyOfTheCopy) {
  const InodeId top = add_folder(kRoot, "top");
  const InodeId folder = add_folder(top, "folder");
  const InodeId doomed = add_file(folder, "doomed", "doomed");
  const InodeId changing = add_file(folder, "changing", "one");
  edit({write(changing, kSpan, "far"), op::link(top, "linked", changing)}, "far");
  take_snapshot("inner", "top/folder");
  put("outside");
  take_snapshot("whole");
  take_snapshot("same");
  edit({op::remove(folder, "doomed", doomed), op::truncate(changing, 0), write(changing, 0, "two")}, "two");
  put("between");
  edit({op::rename(top, "folder", folder, kRoot, "moved")});
  take_snapshot("later", "moved");
  edit({write(changing, 0, "one")});
  put("present");
  const auto expected = describe_all(store, chunks);

  Restored copy(store, *objects, version(), bench.progress);
  EXPECT_EQ(copy.report.snapshots(), 4U);
  EXPECT_EQ(copy.report.inodes(), 5U);
  EXPECT_FALSE(copy.can_read("between"));
  EXPECT_EQ(describe_all(*copy.stores.metadata, copy.chunks), expected);
  copy.expect_sound();
  copy.collect();
  EXPECT_EQ(describe_all(*copy.stores.metadata, copy.chunks), expected);
  copy.expect_sound();

  Restored again(*copy.stores.metadata, *copy.stores.objects, kv::kLatest, bench.progress);
  again.collect();
  EXPECT_EQ(describe_all(*again.stores.metadata, again.chunks), expected);
  EXPECT_EQ(again.report.stored_bytes(), copy.report.stored_bytes());
  again.expect_sound();
}

TEST_F(Backup, DeletingASnapshotOfTheCopyFreesWhatOnlyItHeld) {
  const InodeId doomed = add_file(kRoot, "doomed", "doomed");
  take_snapshot("first");
  edit({op::remove(kRoot, "doomed", doomed)});
  put("old");
  take_snapshot("second");
  put("new");
  Restored copy(store, *objects, version(), bench.progress);
  proto::Command command;
  command.set_delete_snapshot("first");
  copy.order(command);
  copy.collect();
  EXPECT_FALSE(copy.can_read("doomed"));
  EXPECT_TRUE(copy.can_read("old"));
  copy.expect_sound();
}

TEST_F(Backup, HasTheQuotasAndAHistoryOfItsOwnButNoUnfinishedClone) {
  edit({op::link(kRoot, "second", file)});
  make_quotas();
  proto::Command command = cloning("file", "copy");
  command.set_request_id("once");
  must(order(command));
  stage_clone("outer", "unfinished");
  Restored copy(store, *objects, version(), bench.progress);
  copy.expect_sound();
  const auto count = [&](char kind) {
    return must(
               copy.stores.metadata->scan(keys::make(kind), keys::end_of(keys::make(kind)), 100, kv::kLatest))
        .size();
  };
  EXPECT_EQ(count('u'), 3U);
  EXPECT_EQ(count('h'), 2U);
  EXPECT_EQ(count('i'), 6U);
  EXPECT_EQ(count('g') + count('r') + count('v'), 0U);
  const Coordinator::Standing standing = copy.coordinator->standing();
  EXPECT_NE(standing.volume.history_id(), volume_record().history_id());
  EXPECT_EQ(must(copy.stores.metadata->get(keys::kVolume, kv::kLatest)).value().version,
            standing.volume.horizon());
}

TEST_F(Backup, DamageInASnapshotIsCopiedAndCounted) {
  put("old");
  take_snapshot("one");
  put("new");
  flip_a_bit_of("old");
  const Restored copy(store, *objects, version(), bench.progress);
  EXPECT_EQ(copy.report.damaged_chunks(), 1U);
  EXPECT_THAT(must(check_volume(copy.bench, {})).damaged_files(), ElementsAre("/.snapshots/one/file"));
}

}  // namespace
}  // namespace hither::server
