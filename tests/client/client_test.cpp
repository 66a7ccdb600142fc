// Clients that keep their leases: what they cost, and what they survive.

#include <linux/fs.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <future>
#include <random>

#include "chunk/samples.h"
#include "chunk/stored_chunk.h"
#include "client/rig.h"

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
  for (auto entry = made.rbegin(); entry != made.rend(); ++entry) {
    bob.remove(entry->first.substr(0, entry->first.find_last_not_of('/') + 1));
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
