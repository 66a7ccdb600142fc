// Snapshots and views, as a client reads them, and what a client adds to a snapshot.

#include <gmock/gmock.h>
#include <sys/stat.h>

#include <atomic>
#include <future>

#include "chunk/samples.h"
#include "client/core.h"
#include "client/rig.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using chunk::noise;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::UnorderedElementsAre;

void make_work(Machine& machine) {
  machine.make_directory("work");
  machine.make_directory("work/sub");
  machine.write("work/file", "old");
  machine.write("work/sub/deep", "deep");
}

void wreck_work(Machine& machine) {
  machine.write("work/file", "new and longer");
  machine.remove("work/sub/deep");
  machine.remove("work/sub");
  machine.write("work/added", "added");
  must(machine.sync());
}

Files work_as_made() { return {{"file", "old"}, {"sub/", ""}, {"sub/deep", "deep"}}; }

struct Snapshots : testing::Test {
  void SetUp() override { make_work(ann); }

  Rig rig;
  Machine& ann = rig.add_machine();
  Watchdog call;
};

// The shelf.

TEST_F(Snapshots, ShelfIsThereOnlyWhileTheFolderHasSnapshotsAndIsNeverListed) {
  EXPECT_EQ(ann.stat("work/.snapshots").inode, kNoInode);
  rig.create_snapshot("work", "one");
  EXPECT_THAT(ann.names_in("work/.snapshots/"), ElementsAre("work/.snapshots/one/"));
  EXPECT_THAT(ann.names_in("work/"), UnorderedElementsAre("work/file", "work/sub/"));
  EXPECT_EQ(ann.stat("work/.snapshots/two").inode, kNoInode);
  EXPECT_EQ(ann.stat("work/sub/.snapshots").inode, kNoInode);

  rig.create_snapshot("work", "two");
  rig.delete_snapshot("work", "one");
  EXPECT_THAT(ann.names_in("work/.snapshots/"), ElementsAre("work/.snapshots/two/"));
  EXPECT_EQ(ann.stat("work/.snapshots/one").inode, kNoInode);
  EXPECT_EQ(ann.stat("work/.snapshots/two/.snapshots").inode, kNoInode);

  rig.delete_snapshot("work", "two");
  EXPECT_EQ(ann.stat("work/.snapshots").inode, kNoInode);
}

TEST_F(Snapshots, EachKeepsItsContentUnderNumbersOfItsOwnAfterCollection) {
  const std::string large = noise(2 * kMiB, 1);
  ann.write("work/large", large);
  rig.create_snapshot("work", "one");
  ann.write("work/file", "mid");
  rig.create_snapshot("work", "two");
  ann.remove("work/large");
  wreck_work(ann);
  rig.collect_garbage();
  rig.collect_garbage();

  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.read("work/.snapshots/one/file"), "old");
  EXPECT_EQ(bob.read("work/.snapshots/two/file"), "mid");
  EXPECT_EQ(bob.read("work/file"), "new and longer");
  EXPECT_EQ(bob.read("work/.snapshots/one/sub/deep"), "deep");
  EXPECT_EQ(bob.read("work/.snapshots/one/added"), "(absent)");
  EXPECT_TRUE(bob.read("work/.snapshots/two/large") == large);
  const std::set numbers{bob.stat("work/file").inode, bob.stat("work/.snapshots/one/file").inode,
                         bob.stat("work/.snapshots/two/file").inode};
  EXPECT_EQ(numbers.size(), 3U);
  rig.check();
}

TEST_F(Snapshots, WalkOfOneTakesAFewRoundTripsAndDisturbsNoWriter) {
  for (int directory = 0; directory < 20; ++directory) {
    ann.make_directory("work/" + std::to_string(directory));
    ann.write("work/" + std::to_string(directory) + "/file", "x");
  }
  rig.create_snapshot("work", "one");
  Machine& bob = rig.add_machine();
  ASSERT_NE(bob.stat("work/.snapshots").inode, kNoInode);
  ann.write("work/0/file", "y");
  const Status before = ann.status();
  const int asked = bob.wire.sent(proto::VERB_ACQUIRE);
  for (int directory = 0; directory < 20; ++directory) {
    EXPECT_EQ(bob.read("work/.snapshots/one/" + std::to_string(directory) + "/file"), "x");
  }
  EXPECT_LE(bob.wire.sent(proto::VERB_ACQUIRE) - asked, 3);
  EXPECT_EQ(ann.status().recalls, before.recalls);
}

TEST_F(Snapshots, NothingInOneCanBeChanged) {
  rig.create_snapshot("work", "one");
  const std::string top = "work/.snapshots/one/";
  const InodeId file = ann.stat(top + "file").inode;
  const File opened = ann.open(top + "file");
  const int asked = ann.wire.sent(proto::VERB_ACQUIRE);
  EXPECT_ERRNO(open(ann.core(), call, file, /*for_writing=*/true), EROFS);
  EXPECT_ERRNO(opened.write(0, "x"), EROFS);
  EXPECT_ERRNO(set_attributes(ann.core(), call, file, {.mode = 0600}), EROFS);
  EXPECT_ERRNO(set_extended_attribute(ann.core(), call, file, "user.a", "b", 0, false), EROFS);
  EXPECT_ERRNO(ann.try_create(top + "new"), EROFS);
  EXPECT_ERRNO(ann.try_remove(top + "file"), EROFS);
  EXPECT_ERRNO(ann.try_rename(top + "file", "work/out"), EROFS);
  EXPECT_ERRNO(ann.try_rename("work/file", top + "in"), EROFS);
  EXPECT_ERRNO(ann.try_link("work/file", top + "in"), EROFS);
  EXPECT_ERRNO(ann.try_link(top + "file", "work/out"), EXDEV);
  EXPECT_ERRNO(ann.try_create("work/.snapshots/new"), EROFS);
  EXPECT_ERRNO(ann.try_remove("work/.snapshots/one"), EROFS);
  EXPECT_EQ(ann.wire.sent(proto::VERB_ACQUIRE), asked);

  EXPECT_ERRNO(ann.try_remove("work/.snapshots"), EROFS);
  EXPECT_ERRNO(ann.try_rename("work/.snapshots", "work/shelf"), EROFS);
  EXPECT_ERRNO(opened.copy_to(ann.open("work/copy"), 0, 3), EOPNOTSUPP);
  EXPECT_EQ(must(opened.read(0, 9)), "old");
}

TEST_F(Snapshots, LocksInOneStayOnTheirClient) {
  const File live = ann.open("work/file");
  ASSERT_OK(live.lock());
  rig.create_snapshot("work", "one");
  Machine& bob = rig.add_machine();
  const File first = bob.open("work/.snapshots/one/file");
  const File second = bob.open("work/.snapshots/one/file");
  EXPECT_OK(first.lock());
  EXPECT_ERRNO(second.lock(), EAGAIN);
  EXPECT_OK(ann.open("work/.snapshots/one/file").lock());
  EXPECT_OK(first.lock(FileLock::Kind::kNone));
  EXPECT_OK(second.lock());
}

TEST_F(Snapshots, LocationsLeadBackToTheirInodesOnAnyClient) {
  const std::uint64_t version = rig.create_snapshot("work", "one").snapshots(0).version();
  const InodeId past = ann.stat("work/.snapshots/one/file").inode;
  const Location location = must(locate(ann.core(), call, past));
  EXPECT_EQ(location.inode, raw(ann.stat("work/file").inode));
  EXPECT_EQ(location.version, version);
  EXPECT_EQ(must(inode_at(ann.core(), location)), past);
  wreck_work(ann);

  Machine& bob = rig.add_machine();
  const File file(bob.core(), must(open(bob.core(), call, must(inode_at(bob.core(), location)), false)));
  EXPECT_EQ(must(file.read(0, 9)), "old");
  EXPECT_ERRNO(inode_at(bob.core(), {.inode = raw(past)}), EINVAL);
  EXPECT_ERRNO(locate(bob.core(), call, InodeId{fs::kPastBit | raw(fs::first_of_range(99))}), EINVAL);
}

TEST_F(Snapshots, WhatWasNotFetchedOfADeletedOneIsStale) {
  const std::uint64_t version = rig.create_snapshot("work", "one").snapshots(0).version();
  const Location location{.inode = raw(ann.stat("work/file").inode), .version = version};
  rig.delete_snapshot("work", "one");
  wreck_work(ann);
  rig.collect_garbage();
  EXPECT_ERRNO(get_attributes(ann.core(), call, must(inode_at(ann.core(), location))), ESTALE);
}

TEST_F(Snapshots, RestoreShowsOnMountsThatHaveTheFilesCachedAndOpen) {
  rig.create_snapshot("work", "one");
  const Files before = ann.files();
  wreck_work(ann);
  Machine& bob = rig.add_machine();
  const File file = bob.open("work/file");
  ASSERT_NE(bob.files(), before);
  ann.write("work/unsent", "lost on purpose");

  proto::Command command;
  command.set_restore_snapshot("one");
  rig.run("work", command);
  EXPECT_EQ(must(file.read(0, 99)), "old");
  EXPECT_EQ(bob.files(), before);
  EXPECT_EQ(ann.files(), before);
  EXPECT_OK(ann.sync());
  rig.check();
}

// Flushes.

TEST_F(Snapshots, OneWaitsForAnotherClientsUnsentWritesAndLeavesItItsLeases) {
  const File file = ann.open("work/sub/deep");
  ann.change("work", {.mode = 0700});
  rig.create_snapshot("work", "first");
  ann.wire.hold(proto::VERB_COMMIT);
  ASSERT_OK(file.write(0, "DEEP"));
  auto made = std::async(std::launch::async, [&] { return rig.create_snapshot("work", "second"); });
  ann.wire.await_held();
  EXPECT_EQ(made.wait_for(0s), std::future_status::timeout);
  ann.wire.let_go();
  EXPECT_THAT(made.get().unreachable(), IsEmpty());

  const std::uint64_t waits = ann.status().server_waits;
  ASSERT_OK(file.write(0, "next"));
  EXPECT_EQ(ann.status().server_waits, waits);
  EXPECT_EQ(rig.add_machine().read("work/.snapshots/second/sub/deep"), "DEEP");
}

TEST_F(Snapshots, SteadyWriterDoesNotHoldOneUp) {
  const File file = ann.open("work/sub/log");
  std::atomic<std::uint64_t> written = 0;
  std::jthread writer([&](const std::stop_token& stop) {
    for (; !stop.stop_requested(); ++written) {
      EXPECT_OK(file.write(written, "x"));
    }
  });
  ASSERT_TRUE(eventually([&] { return written > 100; }));
  const std::uint64_t before = written;
  EXPECT_THAT(rig.create_snapshot("work", "one").unreachable(), IsEmpty());
  writer = {};
  EXPECT_GE(ann.stat("work/.snapshots/one/sub/log").size, before);
}

TEST(SnapshotsAndOutages, UnreachableClientIsNamed) {
  Rig rig(500ms);
  Machine& ann = rig.add_machine({.label = "ann's laptop"});
  make_work(ann);
  ASSERT_OK(ann.sync());
  ann.wire.unplug();
  EXPECT_THAT(rig.create_snapshot("work", "one").unreachable(), ElementsAre("ann's laptop"));
  ann.wire.set_plugged(true);
  EXPECT_EQ(ann.read("work/.snapshots/one/file"), "old");
}

TEST(SnapshotsAndOutages, OpenFilesOfThePastOutliveARestartOfTheServer) {
  Rig rig(1h, /*on_disk=*/true);
  Machine& ann = rig.add_machine();
  make_work(ann);
  rig.create_snapshot("work", "one");
  wreck_work(ann);
  Machine& view = rig.add_machine({.snapshot = "one"});
  const File shelved = ann.open("work/.snapshots/one/sub/deep");
  const File viewed = view.open("file");
  const InodeId number = ann.stat("work/.snapshots/one/sub/deep").inode;
  ASSERT_OK(shelved.lock());

  rig.restart_server();
  ann.write("work/after", "recovered");
  ASSERT_OK(ann.sync());
  EXPECT_EQ(must(shelved.read(0, 9)), "deep");
  EXPECT_EQ(must(viewed.read(0, 9)), "old");
  EXPECT_EQ(ann.stat("work/.snapshots/one/sub/deep").inode, number);
  EXPECT_EQ(view.files(), work_as_made());
  rig.check();
}

// Views.

using Views = Snapshots;

TEST_F(Views, OfASnapshotHasItsFolderAsTheRootAndKeepsItFromCollection) {
  const std::uint64_t version = rig.create_snapshot("work", "one").snapshots(0).version();
  wreck_work(ann);
  Machine& view = rig.add_machine({.snapshot = "one"});
  rig.delete_snapshot("work", "one");
  rig.collect_garbage();
  rig.collect_garbage();
  EXPECT_EQ(view.files(), work_as_made());
  EXPECT_ERRNO(view.try_create("new"), EROFS);
  EXPECT_ERRNO(view.try_link("file", "new"), EROFS);
  EXPECT_ERRNO(set_attributes(view.core(), call, kRootInode, {.mode = 0700}), EROFS);

  const Location root = must(locate(view.core(), call, kRootInode));
  EXPECT_EQ(std::pair(root.inode, root.version), std::pair(raw(ann.stat("work").inode), version));
  EXPECT_EQ(must(inode_at(view.core(), root)), kRootInode);
  EXPECT_OK(view.close());
}

TEST_F(Views, OfAMomentShowsTheWholeVolumeAsItWasAfterCollection) {
  rig.set_retention(1h);
  ASSERT_OK(ann.sync());
  const Files before = ann.files();
  const auto moment = std::chrono::system_clock::now();
  wreck_work(ann);
  rig.collect_garbage();
  EXPECT_EQ(rig.add_machine({.at = moment}).files(), before);
}

TEST_F(Views, RefusalFailsTheStartWithTheServersSentence) {
  Machine& bob = rig.add_machine();
  ASSERT_OK(bob.close());
  const Result<void> unknown = bob.try_mount({.snapshot = "absent"});
  ASSERT_FALSE(unknown);
  EXPECT_THAT(unknown.error().message, HasSubstr("'absent'"));
  const Result<void> early = bob.try_mount({.at = std::chrono::system_clock::now() - 48h});
  ASSERT_FALSE(early);
  EXPECT_THAT(early.error().message, HasSubstr("earliest"));
}

TEST_F(Views, LeavesWhatACrashedMountLeftToTheNextMountOfThePresent) {
  rig.create_snapshot("work", "one");
  ann.write("work/file", "mid");
  ann.wire.unplug();
  ann.write("work/file", "new");
  ann.crash();
  ann.wire.set_plugged(true);
  const int commits = ann.wire.sent(proto::VERB_COMMIT);
  ann.mount({.snapshot = "work/one"});
  EXPECT_EQ(ann.files(), work_as_made());
  EXPECT_EQ(ann.wire.sent(proto::VERB_COMMIT), commits);
  ASSERT_OK(ann.close());
  ann.mount();
  EXPECT_EQ(ann.read("work/file"), "new");
}

TEST_F(Snapshots, StatusTellsLiveBytesFromHistory) {
  rig.set_retention(2h);
  ann.write("large", noise(kMiB, 1));
  ASSERT_OK(ann.sync());
  ann.remove("large");
  ASSERT_OK(ann.sync());
  const Status status = ann.fresh_status();
  EXPECT_EQ(status.live_bytes, 7U);
  EXPECT_GE(status.history_bytes, kMiB);
  EXPECT_GE(status.stored_bytes, status.history_bytes);
  EXPECT_EQ(status.retention, 2h);
  EXPECT_GT(status.earliest_s, 0);
}

}  // namespace
}  // namespace hither::client
