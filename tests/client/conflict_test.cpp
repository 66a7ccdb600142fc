// Ann loses her leases with work unsent, Bob changes the same things, and Ann comes back.

#include <gmock/gmock.h>
#include <linux/fs.h>
#include <sys/xattr.h>

#include "chunk/samples.h"
#include "client/rig.h"

namespace hither::client {
namespace {

using testing::HasSubstr;

/// No test depends on its length: a stalled client just waits for its next heartbeat.
constexpr std::chrono::milliseconds kLeaseTime{500};

struct Conflicts : testing::Test {
  void SetUp() override {
    ann.make_directory("d");
    ann.write("d/f", "0123456789");
    hold_back();
  }

  void TearDown() override { rig.check(); }

  /// What Ann changes from now on stays unsent.
  void hold_back() {
    must(ann.sync());
    ann.wire.hold(proto::VERB_COMMIT);
  }

  /// Bob's first call for anything that Ann holds returns when her leases have run out.
  Machine& enter_bob() {
    ann.wire.unplug();
    bob = &rig.add_machine();
    return *bob;
  }

  void return_ann() {
    must(bob->sync());
    rig.collect_garbage();
    ann.wire.set_plugged(true);
  }

  /// Ann is told once, Bob never, and both then see these files.
  void expect_outcome(const std::vector<std::string>& reports, const Files& files) {
    return_ann();
    EXPECT_ERRNO(ann.sync(), reports.empty() ? 0 : EIO);
    EXPECT_EQ(ann.files(), files);
    EXPECT_EQ(bob->files(), files);
    EXPECT_OK(ann.sync());
    EXPECT_OK(bob->sync());
    const std::vector<std::string> told = ann.status().conflicts;
    ASSERT_EQ(told.size(), reports.size()) << testing::PrintToString(told);
    for (std::size_t index = 0; index < told.size(); ++index) {
      EXPECT_THAT(told[index], HasSubstr(reports[index]));
    }
  }

  Rig rig{kLeaseTime};
  Machine& ann = rig.add_machine();
  Machine* bob = nullptr;
};

TEST_F(Conflicts, UnrelatedWorkMergesWithNoReport) {
  ann.write("d/f", "ann");
  ann.write("d/anns", "a");
  enter_bob().write("d/bobs", "b");
  EXPECT_EQ(bob->read("d/f"), "0123456789");
  expect_outcome({}, {{"d/", ""}, {"d/f", "ann3456789"}, {"d/anns", "a"}, {"d/bobs", "b"}});
}

TEST_F(Conflicts, TwoWritesKeepBothVersionsEachOnTheCommonBase) {
  ann.write("d/f", "ann");
  ann.change("d/f", {.mode = 0600});
  ann.write("d/f", "!", 10);
  enter_bob().write("d/f", "bob", 5);
  expect_outcome({"kept as /d/f.conflict-"},
                 {{"d/", ""}, {"d/f", "01234bob89"}, {"d/f.conflict", "ann3456789!"}});
  EXPECT_EQ(ann.stat("d/f").mode & 0777, 0644U);
}

TEST_F(Conflicts, CopyKeepsABaseOfSeveralSpansThatTheOtherTruncated) {
  ann.wire.let_go();
  ann.write("d/f", "far", 200 * kMiB);
  hold_back();
  ann.write("d/f", "ann");
  enter_bob().change("d/f", {.size = 0});
  return_ann();
  ASSERT_FALSE(ann.sync());
  const std::string report = ann.status().conflicts.at(0);
  const File copy = bob->open(report.substr(report.rfind("d/f")));
  EXPECT_EQ(must(copy.read(0, 10)), "ann3456789");
  EXPECT_EQ(must(copy.read(200 * kMiB, 10)), "far");
}

TEST_F(Conflicts, UploadedContentGoesToTheCopyToo) {
  const std::string large = chunk::noise(kMiB, 1);
  ann.write("d/f", large, 10);
  enter_bob().write("d/f", "bob");
  return_ann();
  EXPECT_ERRNO(ann.sync(), EIO);
  EXPECT_TRUE(bob->files() ==
              (Files{{"d/", ""}, {"d/f", "bob3456789"}, {"d/f.conflict", "0123456789" + large}}));
}

TEST_F(Conflicts, DescriptorWhoseWritesWentToACopyStopsWriting) {
  const File file = ann.open("d/f");
  ASSERT_OK(file.write(0, "ann"));
  enter_bob().write("d/f", "bob");
  return_ann();
  EXPECT_ERRNO(file.sync(), EIO);
  EXPECT_ERRNO(file.write(3, "more"), EIO);
  EXPECT_EQ(ann.read("d/f"), "bob3456789");
}

TEST_F(Conflicts, TwoCreatesOfOneNameKeepBothFiles) {
  ann.write("d/new", "ann");
  enter_bob().write("d/new", "bob");
  expect_outcome({"kept as /d/new.conflict-"},
                 {{"d/", ""}, {"d/f", "0123456789"}, {"d/new", "bob"}, {"d/new.conflict", "ann"}});
}

TEST_F(Conflicts, DirectoryIsSetAsideWithAllThatItHolds) {
  ann.make_directory("e");
  ann.rename("d/f", "e/f");
  ann.write("e/g", "ann");
  enter_bob().write("e", "bob");
  expect_outcome({"kept as /e.conflict-"}, {{"d/", ""},
                                            {"e", "bob"},
                                            {"e.conflict/", ""},
                                            {"e.conflict/f", "0123456789"},
                                            {"e.conflict/g", "ann"}});
}

TEST_F(Conflicts, CopyOfTheLongestNameStillFits) {
  const std::string name(255, 'n');
  ann.write(name, "ann");
  enter_bob().write(name, "bob");
  expect_outcome({"kept as"},
                 {{"d/", ""}, {"d/f", "0123456789"}, {name, "bob"}, {name.substr(18) + ".conflict", "ann"}});
}

TEST_F(Conflicts, RemovalSparesAFileThatWasWrittenMeanwhile) {
  ann.remove("d/f");
  enter_bob().write("d/f", "bob");
  expect_outcome({"/d/f was not removed"}, {{"d/", ""}, {"d/f", "bob3456789"}});
}

TEST_F(Conflicts, RemovalSparesADirectoryThatWasFilledMeanwhile) {
  ann.remove("d/f");
  ann.remove("d");
  enter_bob().write("d/new", "bob");
  expect_outcome({"/d was not removed"}, {{"d/", ""}, {"d/new", "bob"}});
}

TEST_F(Conflicts, RemovingWhatIsGoneAlreadyIsNoConflict) {
  ann.change("d/f", {.mode = 0600});
  ann.remove("d/f");
  enter_bob().remove("d/f");
  expect_outcome({}, {{"d/", ""}});
}

TEST_F(Conflicts, WriteToARemovedFileComesBackAsACopy) {
  ann.write("d/f", "ann");
  enter_bob().remove("d/f");
  expect_outcome({"/d/f was also changed"}, {{"d/", ""}, {"d/f.conflict", "ann3456789"}});
}

TEST_F(Conflicts, WriteToARemovedFileThatItsWritersPinKeptComesBackAsACopy) {
  const File file = ann.open("d/f");
  ann.wire.unplug();  // A new connection pins what is open.
  ann.wire.set_plugged(true);
  ann.write("d/f", "0");
  hold_back();
  ASSERT_OK(file.write(0, "ann"));
  enter_bob().remove("d/f");
  expect_outcome({"kept as /d/f.conflict-"}, {{"d/", ""}, {"d/f.conflict", "ann3456789"}});
}

TEST_F(Conflicts, WorkInARemovedDirectoryLandsInTheRoot) {
  ann.write("d/f", "ann");
  ann.write("d/new", "fresh");
  enter_bob().remove("d/f");
  bob->remove("d");
  expect_outcome({"kept as /f.conflict-", "kept as /new.conflict-"},
                 {{"f.conflict", "ann3456789"}, {"new.conflict", "fresh"}});
}

TEST_F(Conflicts, WriteFollowsAFileThatWasRenamed) {
  ann.write("d/f", "ann");
  enter_bob().rename("d/f", "moved");
  expect_outcome({}, {{"d/", ""}, {"moved", "ann3456789"}});
}

TEST_F(Conflicts, SaveByRenameNeverReplacesTheOthersEdit) {
  for (const char* content : {"first", "second"}) {
    ann.write("d/draft", content);
    ann.rename("d/draft", "d/f");
  }
  enter_bob().write("d/f", "bob");
  expect_outcome({"kept as /d/f.conflict-"}, {{"d/", ""}, {"d/f", "bob3456789"}, {"d/f.conflict", "second"}});
}

TEST_F(Conflicts, TwoRenamesOfOneFileLeaveItWhereTheFirstPutIt) {
  ann.rename("d/f", "anns");
  enter_bob().rename("d/f", "bobs");
  expect_outcome({"/d/f was not renamed to /anns"}, {{"d/", ""}, {"bobs", "0123456789"}});
}

TEST_F(Conflicts, CrossedDirectoryRenamesMakeNoLoop) {
  ann.wire.let_go();
  ann.make_directory("e");
  hold_back();
  ann.rename("d", "e/d");
  enter_bob().rename("e", "d/e");
  expect_outcome({"was not renamed"}, {{"d/", ""}, {"d/e/", ""}, {"d/f", "0123456789"}});
}

TEST_F(Conflicts, ExchangeWithAReplacedFileIsLeftUndone) {
  ann.write("g", "ann");
  ann.rename("g", "d/f", RENAME_EXCHANGE);
  enter_bob().remove("d/f");
  bob->write("d/f", "bob");
  expect_outcome({"/g was not renamed"}, {{"d/", ""}, {"d/f", "bob"}, {"g", "ann"}});
}

TEST_F(Conflicts, LinkWhoseNameIsTakenIsSetAsideAndTheFilesOtherNameIsUnaffected) {
  ann.link("d/f", "link");
  ann.rename("d/f", "d/g");
  enter_bob().write("link", "bob");
  expect_outcome({"kept as /link.conflict-"},
                 {{"d/", ""}, {"d/g", "0123456789"}, {"link", "bob"}, {"link.conflict", "0123456789"}});
}

TEST_F(Conflicts, FileThatWasMovedByLinkAndUnlinkIsReportedIfItIsGone) {
  ann.link("d/f", "link");
  ann.remove("d/f");
  enter_bob().remove("d/f");
  expect_outcome({"/link could not be applied"}, {{"d/", ""}});
}

TEST_F(Conflicts, LaterRemovalTakesTheCopyAndNotTheOthersFile) {
  ann.write("lock", "ann");
  ann.remove("lock");
  enter_bob().write("lock", "bob");
  expect_outcome({"/lock was also changed"}, {{"d/", ""}, {"d/f", "0123456789"}, {"lock", "bob"}});
}

TEST_F(Conflicts, AttributeThatCannotBeSetIsReported) {
  Watchdog call;
  const InodeId file = ann.stat("d/f").inode;
  ASSERT_OK(set_extended_attribute(ann.core(), call, file, "user.a", "ann", XATTR_CREATE, false));
  ASSERT_OK(set_extended_attribute(enter_bob().core(), call, file, "user.a", "bob", XATTR_CREATE, false));
  expect_outcome({"an attribute of /d/f"}, {{"d/", ""}, {"d/f", "0123456789"}});
  EXPECT_EQ(must(get_extended_attribute(ann.core(), call, file, "user.a")), "bob");
}

TEST_F(Conflicts, ReportSurvivesALostReplyAndTheCopyIsMadeOnce) {
  ann.write("d/f", "ann");
  enter_bob().write("d/f", "bob");
  ann.wire.lose_reply(proto::VERB_COMMIT);
  expect_outcome({"kept as"}, {{"d/", ""}, {"d/f", "bob3456789"}, {"d/f.conflict", "ann3456789"}});
  EXPECT_EQ(ann.wire.replies_lost(), 1);
}

TEST_F(Conflicts, ReportThatReadsLikeAnEarlierOneSurvivesALostReply) {
  for (const char* content : {"first", "second"}) {
    ann.remove("d/f");
    enter_bob().write("d/f", content);
    ann.wire.lose_reply(proto::VERB_COMMIT);
    return_ann();
    EXPECT_ERRNO(ann.sync(), EIO) << content;
    hold_back();
  }
}

TEST_F(Conflicts, ConflictInAnAdoptedJournalReachesTheNextMountsSync) {
  ann.write("d/f", "ann");
  ann.crash();
  enter_bob().write("d/f", "bob");
  return_ann();
  ann.mount();
  expect_outcome({"kept as"}, {{"d/", ""}, {"d/f", "bob3456789"}, {"d/f.conflict", "ann3456789"}});
}

TEST_F(Conflicts, OnlyTheLatestHundredAreKeptHoweverManyTheAdoptedJournalsBrought) {
  ann.wire.let_go();
  ann.make_directory("e");
  hold_back();
  Machine twin(ann.folders);
  twin.mount();
  const auto fill = [](Machine& machine, const std::string& folder) {
    for (int file = 0; file < 60; ++file) {
      machine.write(folder + std::to_string(file), "");
    }
  };
  twin.wire.hold(proto::VERB_COMMIT);
  fill(ann, "d/");
  fill(twin, "e/");
  ann.crash();
  twin.crash();
  fill(enter_bob(), "d/");
  fill(*bob, "e/");
  return_ann();
  ann.mount();
  ASSERT_GT(ann.status().conflicts.size(), 100U);

  ann.wire.hold(proto::VERB_COMMIT);
  ann.write("d/f", "ann");
  enter_bob().write("d/f", "bob");
  return_ann();
  EXPECT_ERRNO(ann.sync(), EIO);
  const std::vector<std::string> kept = ann.status().conflicts;
  ASSERT_EQ(kept.size(), 100U);
  EXPECT_THAT(kept.back(), HasSubstr("/d/f.conflict-"));
}

TEST_F(Conflicts, DescriptorWhoseLockWasLostGivesEio) {
  const File locked = ann.open("d/f");
  const File bystander = ann.open("d/f");
  ASSERT_OK(locked.lock());
  const File taken = enter_bob().open("d/f");
  ASSERT_OK(taken.lock());
  return_ann();
  EXPECT_ERRNO(locked.read(0, 1), EIO);
  EXPECT_ERRNO(locked.write(0, "ann"), EIO);
  EXPECT_ERRNO(locked.sync(), EIO);
  EXPECT_ERRNO(locked.lock(), EIO);
  EXPECT_EQ(must(bystander.read(0, 3)), "012");
}

TEST_F(Conflicts, FileMadeUnderALockIsSetAsideIfTheLockedFileWasChanged) {
  ann.write("d/before", "ann");
  {
    const File locked = ann.open("d/f");
    ASSERT_OK(locked.lock());
    ann.write("d/beside", "ann");
    ann.write("elsewhere", "ann");
    ASSERT_OK(locked.lock(FileLock::Kind::kNone));
    ann.write("d/after", "ann");
  }
  enter_bob().write("d/f", "bob");
  expect_outcome({"under a lock on /d/f"}, {{"d/", ""},
                                            {"d/f", "bob3456789"},
                                            {"d/before", "ann"},
                                            {"d/beside.conflict", "ann"},
                                            {"elsewhere", "ann"},
                                            {"d/after", "ann"}});
}

TEST_F(Conflicts, FileMadeUnderALockAppliesIfTheLockedFileWasOnlyRead) {
  {
    const File locked = ann.open("d/f");
    ASSERT_OK(locked.lock());
    ann.write("d/beside", "ann");
  }
  EXPECT_EQ(enter_bob().read("d/f"), "0123456789");
  expect_outcome({}, {{"d/", ""}, {"d/f", "0123456789"}, {"d/beside", "ann"}});
}

TEST_F(Conflicts, LockThatNobodyWantedOutlivesTheLossOfOtherLeases) {
  const File locked = ann.open("d/f");
  ASSERT_OK(locked.lock());
  enter_bob().write("elsewhere", "bob");
  return_ann();
  EXPECT_OK(locked.write(0, "ann"));
  EXPECT_ERRNO(ann.open("d/f").lock(), EAGAIN);
}

}  // namespace
}  // namespace hither::client
