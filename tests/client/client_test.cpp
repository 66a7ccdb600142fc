// Clients that keep their leases: what they see of each other, and what they survive.

#include <sys/stat.h>

#include <filesystem>
#include <future>

#include "chunk/samples.h"
#include "client/core.h"
#include "client/rig.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using chunk::noise;

int count_journals(const Machine& machine) {
  int count = 0;
  for (const auto& volume : std::filesystem::directory_iterator(machine.folders.state + "/journals")) {
    for (const auto& journal : std::filesystem::directory_iterator(volume)) {
      count += journal.is_directory() ? 1 : 0;
    }
  }
  return count;
}

/// Stands in for a client's journal while it lives, and has no room.
class FullJournal {
 public:
  explicit FullJournal(Core& core) : core_(core) {
    const std::scoped_lock lock(core_.mutex);
    real_ = std::move(core_.journal);
    core_.journal = std::make_unique<Refusal>(*real_);
  }
  FullJournal(const FullJournal&) = delete;
  FullJournal& operator=(const FullJournal&) = delete;
  ~FullJournal() {
    const std::scoped_lock lock(core_.mutex);
    core_.journal = std::move(real_);
  }

 private:
  struct Refusal final : Journal {
    explicit Refusal(Journal& journal) : real(journal) {}
    Result<std::uint64_t> append(std::string_view /*record*/, std::string_view /*data*/) override {
      return fail(ENOSPC);
    }
    [[nodiscard]] Place locate(std::uint64_t position) const override { return real.locate(position); }
    [[nodiscard]] std::uint64_t end() const override { return real.end(); }
    std::function<void()> discard_before(std::uint64_t position) override {
      return real.discard_before(position);
    }
    std::function<Result<void>()> prepare_sync() override { return real.prepare_sync(); }
    Result<void> remove() override { return real.remove(); }

    Journal& real;
  };

  Core& core_;
  std::unique_ptr<Journal> real_;
};

struct Clients : testing::Test {
  Rig rig;
  Machine& ann = rig.add_machine();
};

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

// Beside garbage collection.

TEST_F(Clients, ReadWhoseChunkIsCollectedUnderItGetsTheNewContent) {
  ann.write("file", "old");
  Machine& bob = rig.add_machine();
  const File file = bob.open("file");
  bob.wire.hold(proto::VERB_GET_CHUNKS);
  auto read = std::async(std::launch::async, [&] { return file.read(0, 9); });
  bob.wire.await_held();
  ann.write("file", "new");
  ASSERT_OK(ann.sync());
  rig.collect_garbage();
  bob.wire.let_go();
  EXPECT_EQ(must(read.get()), "new");
}

TEST_F(Clients, SourceOfAnUnsentCopyIsNotRemovedBeforeIt) {
  ann.make_directory("from");
  ann.write("from/source", "shared");
  ASSERT_OK(ann.sync());
  const std::string large = noise(kMiB, 1);
  ann.wire.hold(proto::VERB_PUT_CHUNKS);
  ann.write("target", large);
  EXPECT_EQ(must(ann.open("from/source").copy_to(ann.open("target"), large.size(), 6)), 6U);
  ann.remove("from/source");
  ann.write("unrelated", "overtakes");
  ASSERT_OK(ann.open("unrelated").sync());
  rig.collect_garbage();
  ann.wire.let_go();
  EXPECT_OK(ann.sync());
  EXPECT_TRUE(rig.add_machine().read("target") == large + "shared");
}

TEST_F(Clients, ChunkThatIsCollectedBeforeItsCommitIsSentAgainWithNoError) {
  const std::string content = noise(kMiB, 1);
  ann.write("first", content);
  ann.write("second", "");
  ASSERT_OK(ann.sync());
  Machine& bob = rig.add_machine();
  bob.write("third", "");
  bob.change("first", {.mode = 0600});
  bob.write("third", "x");
  ASSERT_OK(bob.sync());
  ann.change("second", {.mode = 0600});
  ASSERT_OK(ann.sync());
  const File second = ann.open("second");
  ann.wire.hold(proto::VERB_COMMIT);
  ASSERT_OK(second.write(0, content));
  auto synced = std::async(std::launch::async, [&] { return second.sync(); });
  ann.wire.await_held();
  // Another commit of the chunk ends the server's wait for Ann's.
  bob.write("third", content);
  ASSERT_OK(bob.sync());
  bob.change("third", {.size = 0});
  bob.change("first", {.size = 0});
  ASSERT_OK(bob.sync());
  rig.collect_garbage();
  EXPECT_EQ(rig.check().chunks(), 0U);
  ann.wire.let_go();
  EXPECT_OK(synced.get());
  EXPECT_TRUE(rig.add_machine().read("second") == content);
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

TEST_F(Clients, UploadWhosePartsDieWithTheirConnectionsIsSentAgain) {
  const std::string content = noise(3 * kMiB, 1);
  ann.wire.hold(proto::VERB_PUT_CHUNKS);
  ann.write("file", content);
  ann.wire.await_held();
  ann.wire.unplug();
  ann.wire.set_plugged(true);
  ASSERT_OK(ann.sync());
  EXPECT_GT(ann.wire.sent(proto::VERB_PUT_CHUNKS), 7);  // With none lost, it takes seven parts.
  EXPECT_TRUE(rig.add_machine().read("file") == content);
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

TEST_F(Clients, ConnectionsBeyondTheLimitAreRefusedForThatClientOnly) {
  std::list<Channel> channels;
  const auto greet = [&]() -> Result<std::string> {
    HITHER_ASSIGN(auto connection, ann.wire.dial());
    return channels.emplace_back(std::move(connection), Channel::Events()).greet();
  };
  std::size_t accepted = 0;
  while (accepted <= 256 && greet()) {
    ++accepted;
  }
  EXPECT_GE(accepted, 256U - 10);  // Her mount has the rest.
  EXPECT_LT(accepted, 256U);
  EXPECT_OK(channels.front().greet());
  EXPECT_EQ(rig.add_machine().files(), Files());
}

TEST_F(Clients, RemovalThatFindsNoRoomInTheJournalIsRecordedBeforeWhatBuildsOnIt) {
  ann.write("a", "old");
  must(ann.sync());
  ann.wire.hold(proto::VERB_COMMIT);
  {
    struct Impatient final : Call {
      bool interrupted(bool /*any_signal*/) override { return true; }
    } call;
    const FullJournal full(ann.core());
    EXPECT_ERRNO(create(ann.core(), call, kRootInode, "b", {.mode = S_IFREG}), ENOSPC);
    EXPECT_OK(remove(ann.core(), call, kRootInode, "a", false));
  }
  ann.write("a", "new");
  ann.wire.unplug();
  ann.crash();
  ann.wire.set_plugged(true);
  ann.mount();
  EXPECT_OK(ann.sync());
  EXPECT_EQ(ann.files(), (Files{{"a", "new"}}));
}

TEST_F(Clients, OpeningThatArrivesAfterItsJournalWasAdoptedLeavesNoSession) {
  must(ann.close());
  const std::string journals = ann.folders.state + "/journals/";
  proto::OpenSession late;
  late.set_secret(std::string(32, 'a'));
  must(make_folders(journals + must(list_folder(journals)).at(0) + "/" + late.secret()));
  ann.mount();
  EXPECT_EQ(count_journals(ann), 1);
  Channel channel(must(ann.wire.dial()), {});
  EXPECT_ERRNO(channel.exchange(net::make_frame(proto::VERB_OPEN_SESSION, late)), ESHUTDOWN);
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

}  // namespace
}  // namespace hither::client
