// Clients that keep their leases: what they cost, and what they survive.

#include <linux/fs.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <fstream>
#include <future>
#include <random>
#include <ranges>

#include "chunk/samples.h"
#include "chunk/stored_chunk.h"
#include "client/rig.h"
#include "client/warm.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using chunk::noise;

void make_tree(Machine& machine, int directories, int files_in_each) {
  for (int directory = 0; directory < directories; ++directory) {
    const std::string path = "tree/" + std::to_string(directory);
    machine.make_directory(path);
    for (int file = 0; file < files_in_each; ++file) {
      machine.write(path + "/" + std::to_string(file), path + std::to_string(file));
    }
  }
}

/// Like `find -ls`. Returns how many entries it met.
int walk_depth_first(Machine& machine, const std::string& directory) {
  int entries = 0;
  for (const std::string& path : machine.names_in(directory)) {
    EXPECT_NE(machine.stat(path).inode, kNoInode) << path;
    entries += 1 + (path.ends_with('/') ? walk_depth_first(machine, path) : 0);
  }
  return entries;
}

/// In the steps that the kernel takes.
std::string stream(Machine& machine, const std::string& path) {
  const File file = machine.open(path);
  std::string content;
  for (std::optional<std::size_t> before; before != content.size();) {
    before = content.size();
    content += must(file.read(content.size(), 128 * kKiB));
  }
  return content;
}

Warmed warm_path(Machine& machine, const std::string& path) {
  Watchdog call;
  return must(warm(machine.core(), call, machine.stat(path).inode, [](const Warmed&) {}));
}

int count_journals(const Machine& machine) {
  int count = 0;
  for (const auto& volume : std::filesystem::directory_iterator(machine.folders.state + "/journals")) {
    for (const auto& journal : std::filesystem::directory_iterator(volume)) {
      count += journal.is_directory() ? 1 : 0;
    }
  }
  return count;
}

struct Clients : testing::Test {
  Rig rig;
  Machine& ann = rig.add_machine();
};

// Round trips and bytes.

TEST_F(Clients, ThousandFilesInAHundredDirectoriesWaitForOneLeaseAndOneSync) {
  const std::uint64_t before = ann.status().server_waits;
  ann.make_directory("tree");
  make_tree(ann, 100, 10);
  ASSERT_OK(ann.sync());
  EXPECT_LE(ann.status().server_waits - before, 2U);
  EXPECT_EQ(rig.add_machine().files().size(), 1101U);
}

TEST_F(Clients, WorkUnderALeaseNeedsNoServerAndLeavesInOneBatch) {
  ann.make_directory("tree");
  ASSERT_OK(ann.sync());
  const Status before = ann.status();
  ann.wire.unplug();
  make_tree(ann, 20, 10);
  ann.rename("tree/0", "tree/1/moved");
  ann.link("tree/2/0", "tree/linked");
  ann.remove("tree/3/0");
  ann.change("tree/4/0", {.mode = 0600, .size = 2});
  ASSERT_OK(ann.open("tree/5/0").lock());
  const Files made = ann.files();
  EXPECT_EQ(ann.status().server_waits, before.server_waits);

  ann.wire.set_plugged(true);
  ASSERT_OK(ann.sync());
  EXPECT_EQ(ann.status().batches, before.batches + 1);
  EXPECT_EQ(rig.add_machine().files(), made);
}

TEST_F(Clients, RemovingATreeDoesNotWaitForEachDirectory) {
  ann.make_directory("tree");
  make_tree(ann, 50, 4);
  const Files made = ann.files();
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  const std::uint64_t before = bob.status().server_waits;
  for (const auto& [path, content] : made | std::views::reverse) {
    bob.remove(path.substr(0, path.find_last_not_of('/') + 1));
  }
  ASSERT_OK(bob.sync());
  EXPECT_LE(bob.status().server_waits - before, 5U);
  EXPECT_EQ(get_space(bob.core()).used_inodes, 1U);
  EXPECT_EQ(get_space(bob.core()).used_bytes, 0U);
}

TEST_F(Clients, FileThatIsRemovedBeforeItIsSentCostsNoBytes) {
  ann.make_directory("tmp");
  ann.wire.unplug();
  ann.write("tmp/scratch", noise(kMiB, 1));
  ann.remove("tmp/scratch");
  ann.wire.set_plugged(true);
  ASSERT_OK(ann.sync());
  EXPECT_EQ(ann.status().chunk_bytes_sent, 0U);
}

TEST_F(Clients, OverwriteSendsOnlyItsOwnBytesAndReadsNothing) {
  std::string content = noise(2 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.sync());
  Machine& bob = rig.add_machine();
  bob.write("file", "patch", kMiB);
  EXPECT_TRUE(ann.read("file") == content.replace(kMiB, 5, "patch"));
  EXPECT_LT(bob.status().chunk_bytes_sent, kKiB);
  EXPECT_EQ(bob.wire.sent(proto::VERB_GET_CHUNKS), 0);
}

TEST_F(Clients, ChunkThatTheServerHasIsNotSentAgain) {
  ann.make_directory("data");
  const std::string content = noise(kMiB, 1);
  for (const char* path : {"data/first", "data/second"}) {
    ann.write(path, content);
    ASSERT_OK(ann.sync());
    EXPECT_EQ(ann.status().chunk_bytes_sent / kMiB, 1U);
  }
  EXPECT_TRUE(rig.add_machine().read("data/second") == content);
}

TEST_F(Clients, ReadersOfOneFrameShareOneFetchOfIt) {
  const std::string content = noise(kMiB, 1);
  ann.write("file", content);
  Machine& bob = rig.add_machine();
  const std::array files{bob.open("file"), bob.open("file"), bob.open("file")};
  bob.wire.hold(proto::VERB_GET_CHUNKS);
  std::array<Watchdog, 3> calls;
  std::array<std::future<Result<std::string>>, 3> reads;
  for (std::size_t index = 0; index < reads.size(); ++index) {
    reads[index] = std::async(std::launch::async,
                              [&, index] { return files[index].read(index * kKiB, kKiB, &calls[index]); });
    calls[index].await_blocked();
  }
  bob.wire.await_held();
  bob.wire.let_go();
  for (std::size_t index = 0; index < reads.size(); ++index) {
    EXPECT_TRUE(must(reads[index].get()) == content.substr(index * kKiB, kKiB));
  }
  EXPECT_EQ(bob.wire.sent(proto::VERB_GET_CHUNKS), 1);
  EXPECT_EQ(bob.status().chunk_bytes_fetched / chunk::kFrameSize, 1U);
}

TEST_F(Clients, RemountReadsFromTheDiskCache) {
  const std::string content = noise(kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.close());
  ann.mount();
  EXPECT_TRUE(ann.read("file") == content);
  EXPECT_EQ(ann.wire.sent(proto::VERB_GET_CHUNKS), 0);
}

TEST_F(Clients, SmallFsyncDoesNotWaitBehindALargeUpload) {
  const std::string content = noise(kMiB, 1);
  ann.wire.hold(proto::VERB_PUT_CHUNKS);
  ann.write("large", content);
  ann.wire.await_held();
  ann.write("small", "urgent");
  ASSERT_OK(ann.open("small").sync());
  EXPECT_EQ(ann.status().unsent_bytes, content.size());
  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.read("small"), "urgent");
  ann.wire.let_go();
  EXPECT_TRUE(bob.read("large") == content);
}

TEST_F(Clients, SmallOverwriteWithFsyncIsOneWaitOneBatchAndFewBytes) {
  std::string content = noise(2 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.sync());
  const File file = ann.open("file");
  for (const std::size_t offset : {kMiB + 1, 5 * kKiB, 2 * kMiB - kKiB}) {
    const Status before = ann.status();
    const std::uint64_t bytes_before = ann.wire.bytes_moved();
    const std::string patch = noise(kKiB, offset);
    ASSERT_OK(file.write(offset, patch));
    ASSERT_OK(file.sync());
    EXPECT_LE(ann.status().server_waits - before.server_waits, 1U);
    EXPECT_EQ(ann.status().batches - before.batches, 1U);
    EXPECT_LT(ann.wire.bytes_moved() - bytes_before, 16 * kKiB);
    content.replace(offset, kKiB, patch);
  }
  EXPECT_TRUE(rig.add_machine().read("file") == content);
}

// Cold caches.

TEST_F(Clients, ColdDepthFirstWalkOfMoreThanOneGrantWaitsOnlyAFewTimes) {
  constexpr int kFanOut = 18;
  for (int top = 0; top < kFanOut; ++top) {
    ann.make_directory(std::to_string(top));
    for (int middle = 0; middle < kFanOut; ++middle) {
      const std::string directory = std::to_string(top) + "/" + std::to_string(middle);
      ann.make_directory(directory);
      for (int file = 0; file < kFanOut; ++file) {
        ann.write(directory + "/" + std::to_string(file), "");
      }
    }
  }
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  EXPECT_EQ(walk_depth_first(bob, ""), kFanOut * (1 + kFanOut * (1 + kFanOut)));
  EXPECT_LE(bob.status().server_waits, 3U);
}

TEST_F(Clients, ReadingAColdTreeOfSmallFilesWaitsOnlyAFewTimes) {
  ann.make_directory("tree");
  make_tree(ann, 30, 10);
  const Files made = ann.files();
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.files(), made);
  EXPECT_LE(bob.status().server_waits, 3U);
  EXPECT_LE(bob.wire.sent(proto::VERB_GET_CHUNKS), 16);
}

TEST_F(Clients, ColdRandomReadIsOneWaitAndFetchesLittle) {
  const std::string content = noise(6 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  const File file = bob.open("file");
  for (const std::size_t offset : {5 * kMiB + 1, kMiB, 3 * kMiB - 7, std::size_t{0}, 4 * kMiB}) {
    const std::uint64_t waits_before = bob.status().server_waits;
    const std::uint64_t bytes_before = bob.wire.bytes_moved();
    EXPECT_TRUE(must(file.read(offset, 64 * kKiB)) == content.substr(offset, 64 * kKiB)) << offset;
    EXPECT_EQ(bob.status().server_waits - waits_before, 1U) << offset;
    EXPECT_LT(bob.wire.bytes_moved() - bytes_before, 512 * kKiB) << offset;
  }
  // A guess would have been asked for by now, even if it had not arrived.
  EXPECT_LE(bob.wire.sent(proto::VERB_GET_CHUNKS), 6);
}

TEST_F(Clients, ReadingAfterWarmFetchesNothing) {
  ann.make_directory("tree");
  make_tree(ann, 5, 4);
  ann.write("tree/large", noise(2 * kMiB, 1));
  const Files made = ann.files();
  std::uint64_t bytes = 0;
  for (const auto& [path, content] : made) {
    bytes += content.size();
  }
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  const Warmed warmed = warm_path(bob, "tree");
  EXPECT_EQ(warmed.files, 21U);
  EXPECT_EQ(warmed.bytes, bytes);
  EXPECT_FALSE(warmed.cache_full);

  const std::uint64_t waits = bob.status().server_waits;
  const int fetches = bob.wire.sent(proto::VERB_GET_CHUNKS);
  EXPECT_TRUE(bob.files() == made);
  EXPECT_EQ(bob.status().server_waits, waits);
  EXPECT_EQ(bob.wire.sent(proto::VERB_GET_CHUNKS), fetches);
}

TEST_F(Clients, WarmStopsAtAFullCacheAndSaysSo) {
  const std::string content = noise(3 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine({.cache_size = kMiB, .memory_size = kMiB});
  const Warmed warmed = warm_path(bob, "file");
  EXPECT_TRUE(warmed.cache_full);
  EXPECT_EQ(warmed.files, 0U);
  EXPECT_EQ(bob.status().chunk_bytes_fetched / kMiB, 1U);
  EXPECT_TRUE(stream(bob, "file") == content);
}

// Options and limits.

TEST_F(Clients, UnusableCacheFolderOnlyCostsFetches) {
  const std::string content = noise(3 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.sync());
  const std::string obstacle = ann.folders.state + "/obstacle";
  ASSERT_TRUE(std::ofstream(obstacle).good());
  Machine& bob = rig.add_machine({.cache_folder = obstacle + "/cache", .memory_size = kMiB});
  EXPECT_TRUE(stream(bob, "file") == content);
  EXPECT_TRUE(stream(bob, "file") == content);
  EXPECT_GT(bob.status().chunk_bytes_fetched, content.size() + kMiB);
  bob.write("own", "bytes");
  EXPECT_OK(bob.close());
  EXPECT_EQ(ann.read("own"), "bytes");
}

TEST_F(Clients, WriterWaitsAtTheDirtySizeSoUnsentBytesStayBounded) {
  constexpr std::size_t kDirtySize = 256 * kKiB;
  constexpr std::size_t kPiece = 32 * kKiB;
  const std::string content = noise(4 * kDirtySize, 1);
  Machine& bob = rig.add_machine({.dirty_size = kDirtySize});
  const File file = bob.open("file");
  ASSERT_OK(bob.sync());
  bob.wire.hold(proto::VERB_COMMIT);
  Watchdog call;
  auto writer = std::async(std::launch::async, [&] {
    for (std::size_t offset = 0; offset < content.size(); offset += kPiece) {
      ASSERT_OK(file.write(offset, content.substr(offset, kPiece), {}, &call));
      EXPECT_LE(bob.status().unsent_bytes, kDirtySize + kPiece);
    }
  });
  call.await_blocked();
  EXPECT_GE(bob.status().unsent_bytes, kDirtySize - kPiece);
  bob.wire.let_go();
  writer.get();
  EXPECT_TRUE(ann.read("file") == content);
}

TEST_F(Clients, LocalFsyncReturnsWithNoCommitAndSurvivesACrash) {
  Machine& bob = rig.add_machine({.fsync_local = true});
  bob.write("file", "old");
  ASSERT_OK(bob.sync());
  const std::uint64_t waits = bob.status().server_waits;
  bob.wire.hold(proto::VERB_COMMIT);
  bob.write("file", "new");
  EXPECT_OK(bob.open("file").sync());
  EXPECT_EQ(bob.status().server_waits, waits);
  EXPECT_EQ(bob.status().unsent_bytes, 3U);

  bob.wire.unplug();
  bob.crash();
  bob.wire.set_plugged(true);
  bob.mount();
  EXPECT_EQ(ann.read("file"), "new");
}

// Coherence.

TEST_F(Clients, EachSeesTheOthersChangesAtOnce) {
  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.files(), Files());
  ann.write("a", "one");
  const File opened = bob.open("a");
  EXPECT_EQ(must(opened.read(0, 9)), "one");
  ann.write("a", "two", 3);
  EXPECT_EQ(must(opened.read(0, 9)), "onetwo");
  bob.rename("a", "b");
  EXPECT_EQ(ann.files(), (Files{{"b", "onetwo"}}));
  ann.remove("b");
  EXPECT_EQ(bob.files(), Files());
  EXPECT_EQ(must(opened.read(0, 9)), "onetwo");
}

TEST_F(Clients, LockExcludesAnotherClientAndItsReleaseWakesAWaiter) {
  Machine& bob = rig.add_machine();
  const File held = ann.open("file");
  ASSERT_OK(held.lock());
  const File wanted = bob.open("file");
  EXPECT_ERRNO(wanted.lock(FileLock::Kind::kShared), EAGAIN);
  Watchdog call;
  auto waiter = std::async(std::launch::async, [&] { return wanted.lock(FileLock::Kind::kShared, &call); });
  call.await_blocked();
  EXPECT_OK(held.lock(FileLock::Kind::kNone));
  EXPECT_OK(waiter.get());
  EXPECT_ERRNO(held.lock(), EAGAIN);
}

TEST_F(Clients, CrossedLocksOfTwoOwnersFailWithEdeadlk) {
  const File first = ann.open("file");
  const File second = ann.open("file");
  ASSERT_OK(first.lock_byte(0));
  ASSERT_OK(second.lock_byte(1));
  Watchdog waiting;
  auto waiter = std::async(std::launch::async, [&] { return first.lock_byte(1, &waiting); });
  waiting.await_blocked();
  Watchdog crossing;
  EXPECT_ERRNO(second.lock_byte(0), EAGAIN);
  EXPECT_ERRNO(second.lock_byte(0, &crossing), EDEADLK);
  EXPECT_OK(second.lock(FileLock::Kind::kNone));
  EXPECT_OK(waiter.get());
}

// Broken connections, restarts and crashes.

TEST_F(Clients, CommitWhoseReplyIsLostAppliesOnceAndIsNotSentAgain) {
  ann.write("file", "bytes");
  ASSERT_OK(ann.sync());
  const std::uint64_t batches = ann.status().batches;
  ann.wire.lose_reply(proto::VERB_COMMIT);
  ann.link("file", "second");
  ASSERT_OK(ann.sync());
  EXPECT_EQ(ann.wire.replies_lost(), 1);
  EXPECT_EQ(ann.status().batches, batches + 1);
  EXPECT_EQ(rig.add_machine().stat("file").links, 2U);
}

TEST_F(Clients, AnyLostReplyIsMadeGood) {
  Machine& bob = rig.add_machine();
  for (const proto::Verb verb : {proto::VERB_ACQUIRE, proto::VERB_FIND_CHUNKS, proto::VERB_PUT_CHUNKS,
                                 proto::VERB_COMMIT, proto::VERB_GET_CHUNKS}) {
    Wire& wire = verb == proto::VERB_GET_CHUNKS ? bob.wire : ann.wire;
    const int lost = wire.replies_lost();
    wire.lose_reply(verb);
    const std::string content = noise(600 * kKiB, verb);
    ann.write("file", content);
    EXPECT_TRUE(bob.read("file") == content) << verb;
    EXPECT_OK(ann.sync());
    EXPECT_EQ(wire.replies_lost(), lost + 1) << verb;
  }
}

TEST_F(Clients, LeaseWhoseGrantWasLostIsStillGivenBack) {
  ann.write("file", "old");
  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.read("file"), "old");
  bob.wire.lose_reply(proto::VERB_ACQUIRE);
  bob.write("file", "bob");
  ann.write("file", "an");
  EXPECT_EQ(bob.read("file"), "anb");
}

TEST_F(Clients, NextMountSendsWhatACrashLeftInTheJournal) {
  const std::string large = noise(kMiB, 1);
  ann.write("sent", "early");
  ann.link("sent", "once");
  ASSERT_OK(ann.sync());
  ann.wire.unplug();
  ann.make_directory("folder");
  ann.write("folder/draft", large);
  ann.rename("folder/draft", "final");
  ann.write("sent", " and late", 5);
  ann.remove("once");
  ann.crash();

  ann.wire.set_plugged(true);
  ann.mount();
  EXPECT_EQ(count_journals(ann), 1);
  EXPECT_OK(ann.close());
  EXPECT_EQ(count_journals(ann), 0);
  EXPECT_TRUE(rig.add_machine().files() ==
              (Files{{"final", large}, {"folder/", ""}, {"sent", "early and late"}}));
}

TEST_F(Clients, AdoptedJournalSkipsChangesThatOvertookTheUnsentOnes) {
  const std::string large = noise(kMiB, 1);
  ann.wire.hold(proto::VERB_PUT_CHUNKS);
  ann.write("large", large);
  ann.write("small", "bytes");
  ann.rename("small", "renamed");
  ASSERT_OK(ann.open("renamed").sync());
  ann.crash();
  ann.wire.let_go();
  ann.mount();
  EXPECT_OK(ann.sync());
  EXPECT_TRUE(ann.files() == (Files{{"large", large}, {"renamed", "bytes"}}));
}

TEST_F(Clients, JournalOfALiveMountIsLeftAlone) {
  ann.write("file", "one");
  Machine twin(ann.folders);
  twin.mount();
  ann.write("file", "two");
  EXPECT_EQ(twin.read("file"), "two");
  EXPECT_OK(twin.close());
  EXPECT_EQ(count_journals(ann), 1);
}

TEST(Restart, UnsentWorkOpenFilesAndLocksCarryOnWithNoConflict) {
  Rig rig(1h, /*on_disk=*/true);
  Machine& ann = rig.add_machine();
  Machine& bob = rig.add_machine();
  bob.write("shared", "bob's");
  const File locked = ann.open("locked");
  const File unlinked = ann.open("unlinked");
  ASSERT_OK(locked.lock());
  ASSERT_OK(unlinked.write(0, "nameless"));
  ann.remove("unlinked");
  ann.write("shared", "ann");
  ASSERT_OK(ann.sync());
  ann.wire.unplug();
  ann.write("shared", " own", 5);
  ann.write("new", "unsent");

  rig.restart_server();
  EXPECT_EQ(bob.files(), (Files{{"locked", ""}, {"new", "unsent"}, {"shared", "ann's own"}}));
  EXPECT_ERRNO(bob.open("locked").lock(), EAGAIN);
  EXPECT_EQ(must(unlinked.read(0, 99)), "nameless");
  EXPECT_OK(locked.sync());
  EXPECT_OK(ann.sync());
}

TEST(Restart, LockTakenWhileTheSessionIsBeingReopenedStillHolds) {
  Rig rig(1h, /*on_disk=*/true);
  Machine& ann = rig.add_machine();
  ann.write("file", "bytes");
  ASSERT_OK(ann.sync());
  ann.wire.hold(proto::VERB_OPEN_SESSION);
  rig.restart_server();
  ann.wire.await_held();
  const File held = ann.open("file");
  ASSERT_OK(held.lock());
  ann.wire.let_go();

  const File wanted = rig.add_machine().open("file");
  EXPECT_ERRNO(wanted.lock(), EAGAIN);
  EXPECT_EQ(must(held.read(0, 9)), "bytes");
  EXPECT_OK(held.lock(FileLock::Kind::kNone));
  EXPECT_OK(wanted.lock());
}

// Many threads and clients, against a model.

/// Makes each call through a client chosen at random, on names of its own in directories that all share. So
/// its model is sequential, and every stale answer or lost change shows as a difference from it.
class Worker {
 public:
  Worker(std::vector<Machine*> machines, char name, unsigned seed)
      : machines_(std::move(machines)), name_(name), random_(seed * 256 + static_cast<unsigned>(name)) {}

  void step() {
    if (below(12) == 0) {
      disturb(any_machine().wire);
    }
    const std::string path = any_path();
    if (!files_.contains(path) || below(4) == 0) {
      write(path);
    } else {
      change(path, any_path());
    }
    // Half of the changes go unchecked for now, so that several pile up on one client.
    if (below(2) == 0) {
      const auto found = files_.find(path);
      EXPECT_TRUE(any_machine().read(path) == (found == files_.end() ? "(absent)" : *found->second)) << path;
    }
  }

  void add_files_to(Files& all) const {
    for (const auto& [path, content] : files_) {
      all[path] = *content;
    }
  }

  /// Its entries in the log are its name and a count, in order.
  void check_log(std::string_view log) const {
    char count = 0;
    for (; log.size() >= 2; log.remove_prefix(2)) {
      if (log[0] == name_) {
        EXPECT_EQ(log[1], count++);
      }
    }
    EXPECT_EQ(count, appends_);
  }

 private:
  std::size_t below(std::size_t limit) { return random_() % limit; }
  Machine& any_machine() { return *machines_[below(machines_.size())]; }

  std::string any_path() {
    const std::string directory = below(2) == 0 ? "left/" : "right/";
    return directory + name_ + std::to_string(below(3));
  }

  void disturb(Wire& wire) {
    if (below(3) == 0) {
      wire.cut();
    } else {
      wire.lose_reply(below(2) == 0 ? proto::VERB_COMMIT : proto::VERB_ACQUIRE);
    }
  }

  void write(const std::string& path) {
    const std::size_t length = below(16) == 0 ? 600 * kKiB : 1 + below(3000);
    const std::size_t offset = below(5000);
    const std::string bytes = noise(length, random_());
    any_machine().write(path, bytes, offset);
    std::string& content = *files_.try_emplace(path, std::make_shared<std::string>()).first->second;
    content.resize(std::max(content.size(), offset + length));
    content.replace(offset, length, bytes);
  }

  void change(const std::string& path, const std::string& other) {
    Machine& machine = any_machine();
    const bool taken = files_.contains(other);
    const std::size_t kind = below(5);
    if (kind == 0) {
      files_[path]->resize(below(6000));
      machine.change(path, {.size = files_[path]->size()});
    } else if (kind == 1) {
      machine.remove(path);
      files_.erase(path);
    } else if (kind == 2) {
      machine.rename(path, other);
      if (files_[other] != files_[path]) {
        files_[other] = files_.extract(path).mapped();
      }
    } else if (kind == 3 && taken) {
      machine.rename(path, other, RENAME_EXCHANGE);
      std::swap(files_[path], files_[other]);
    } else if (kind == 3) {
      machine.link(path, other);
      files_[other] = files_[path];
    } else {
      must(machine.open("log").write(0, std::string{name_, appends_++}, {.append = true}));
    }
  }

  std::vector<Machine*> machines_;
  char name_;
  std::mt19937_64 random_;
  std::map<std::string, std::shared_ptr<std::string>> files_;  // Hard links share their content.
  char appends_ = 0;
};

/// The parameter is the seed. With an odd one the server also restarts, twice.
using Crowd = testing::TestWithParam<unsigned>;

TEST_P(Crowd, AgreesWithItsModelThroughCutsAndLostReplies) {
  constexpr int kSteps = 90;
  const bool restarts = GetParam() % 2 == 1;
  Rig rig(1h, /*on_disk=*/restarts);
  const std::vector machines{&rig.add_machine(), &rig.add_machine(), &rig.add_machine()};
  machines[0]->make_directory("left");
  machines[1]->make_directory("right");
  machines[2]->write("log", "");

  std::vector<Worker> workers;
  for (const char name : {'a', 'b', 'c', 'd'}) {
    workers.emplace_back(machines, name, GetParam());
  }
  const auto work = [&](Worker* worker) {
    for (int step = 1; step < kSteps && !HasFailure(); ++step) {
      worker->step();
      if (restarts && worker == workers.data() && step % (kSteps / 3) == 0) {
        rig.restart_server();
      }
    }
  };
  std::list<std::future<void>> threads;
  for (Worker& worker : workers) {
    threads.push_back(std::async(std::launch::async, work, &worker));
  }
  for (std::future<void>& thread : threads) {
    thread.get();
  }

  Files expected{{"left/", ""}, {"right/", ""}, {"log", machines[0]->read("log")}};
  for (const Worker& worker : workers) {
    worker.add_files_to(expected);
    worker.check_log(expected["log"]);
  }
  for (Machine* machine : machines) {
    EXPECT_OK(machine->sync());
    EXPECT_TRUE(machine->files() == expected);
  }
  EXPECT_TRUE(rig.add_machine().files() == expected);
}

INSTANTIATE_TEST_SUITE_P(Seeds, Crowd, testing::Range(0U, 4U));

}  // namespace
}  // namespace hither::client
