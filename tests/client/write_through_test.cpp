// The server's greeting asks that every changing call wait for its commit.

#include <linux/falloc.h>
#include <sys/stat.h>

#include <future>

#include "chunk/samples.h"
#include "client/rig.h"

namespace hither::client {
namespace {

struct WriteThrough : testing::Test {
  void SetUp() override {
    ann.write("f", "old");
    must(ann.close());
    ann.wire.ask_for_write_through();
    ann.mount();
  }

  void TearDown() override { rig.check(); }

  /// Here, for another client, and after a crash and a replay of the journal.
  void expect_files(const Files& files) {
    EXPECT_EQ(ann.files(), files);
    EXPECT_OK(ann.sync());
    ann.crash();
    ann.mount();
    EXPECT_EQ(rig.add_machine().files(), files);
  }

  Rig rig;
  Machine& ann = rig.add_machine();
};

TEST_F(WriteThrough, EveryChangingCallLeavesNothingUnsent) {
  Watchdog call;
  const InodeId inode = ann.stat("f").inode;
  const HandleId handle = must(open(ann.core(), call, inode, true));
  const std::vector<std::function<void()>> calls{
      [&] { ann.make_directory("d"); },
      [&] { must(ann.try_create("g")); },
      [&] { ann.write("g", "small"); },
      [&] { ann.write("g", chunk::noise(kMiB, 1)); },
      [&] { must(ann.open("g").copy_to(ann.open("f"), 0, 100)); },
      [&] { must(allocate(ann.core(), call, handle, FALLOC_FL_ZERO_RANGE, 0, 10)); },
      [&] { ann.change("f", {.size = 1}); },
      [&] { ann.change("f", {.mode = 0600}); },
      [&] { must(set_extended_attribute(ann.core(), call, inode, "user.a", "b", 0, false)); },
      [&] { ann.link("f", "h"); },
      [&] { ann.rename("h", "d/h"); },
      [&] { ann.remove("g"); }};
  for (const auto& change : calls) {
    const int commits = ann.wire.sent(proto::VERB_COMMIT);
    change();
    EXPECT_EQ(ann.wire.sent(proto::VERB_COMMIT), commits + 1) << &change - calls.data();
    EXPECT_EQ(ann.status().unsent_changes, 0U) << &change - calls.data();
  }
  release(ann.core(), call, handle);
}

TEST_F(WriteThrough, RefusalReachesItsCallAndLeavesNoTrace) {
  const File file = ann.open("f");
  ASSERT_OK(file.lock());
  ann.wire.refuse(proto::VERB_COMMIT, EACCES);
  EXPECT_ERRNO(ann.try_create("new"), EACCES);
  ann.wire.refuse(proto::VERB_COMMIT, ENOSPC);
  EXPECT_ERRNO(file.write(0, "refused"), ENOSPC);
  ann.wire.refuse(proto::VERB_COMMIT, EXDEV);
  EXPECT_ERRNO(ann.try_rename("f", "g"), EXDEV);
  ann.wire.refuse(proto::VERB_COMMIT, ENODATA);
  EXPECT_ERRNO(ann.try_remove("f"), ENODATA);
  EXPECT_OK(file.write(3, "er"));
  EXPECT_OK(file.sync());
  EXPECT_EQ(ann.files(), (Files{{"f", "older"}}));
  EXPECT_ERRNO(rig.add_machine().open("f").lock(), EAGAIN);
}

TEST_F(WriteThrough, RefusedChangeIsNotReplayed) {
  ann.wire.refuse(proto::VERB_COMMIT, EPERM);
  EXPECT_ERRNO(ann.try_remove("f"), EPERM);
  expect_files({{"f", "old"}});
}

TEST_F(WriteThrough, RefusalOfACallsFirstChangeStopsTheRest) {
  ann.change("f", {.mode = 04755});
  for (const std::size_t size : {std::size_t{3}, std::size_t{kMiB}}) {
    ann.wire.hold(proto::VERB_FIND_CHUNKS);
    const int commits = ann.wire.sent(proto::VERB_COMMIT);
    ann.wire.refuse(proto::VERB_COMMIT, EPERM);
    auto writing =
        std::async([&] { return ann.open("f").write(0, chunk::noise(size, 1), {.clear_setid = true}); });
    EXPECT_TRUE(eventually([&] { return ann.wire.sent(proto::VERB_COMMIT) > commits + 1; }));
    ann.wire.let_go();
    EXPECT_ERRNO(writing.get(), EPERM);
    EXPECT_TRUE(ann.read("f") == "old") << size;
  }
  expect_files({{"f", "old"}});
}

TEST_F(WriteThrough, RefusedUploadReachesItsWrite) {
  ann.wire.refuse(proto::VERB_FIND_CHUNKS, ENOSPC);
  EXPECT_ERRNO(ann.open("f").write(0, chunk::noise(kMiB, 1)), ENOSPC);
  expect_files({{"f", "old"}});
}

TEST_F(WriteThrough, MissingChunkAndLostReplyAreNoRefusals) {
  ann.wire.refuse(proto::VERB_COMMIT, ENODATA);
  ann.write("f", "new");
  ann.wire.lose_reply(proto::VERB_COMMIT);
  EXPECT_OK(ann.open("f").write(0, "er", {.append = true}));
  expect_files({{"f", "newer"}});
}

TEST_F(WriteThrough, NoCallSeesAChangeBeforeTheServerHasIt) {
  const File file = ann.open("f");
  ann.wire.hold(proto::VERB_COMMIT);
  auto writing = std::async([&] { return file.write(0, "new"); });
  ann.wire.await_held();
  Watchdog call;
  auto reading = std::async([&] { return file.read(0, 3, &call); });
  call.await_blocked();
  Watchdog listing;
  must(list(ann.core(), listing, kRootInode, 0, [](const ListedEntry& entry) {
    EXPECT_FALSE(entry.attributes) << entry.name;
    return true;
  }));
  ann.wire.let_go();
  EXPECT_OK(writing.get());
  EXPECT_EQ(must(reading.get()), "new");
}

TEST_F(WriteThrough, OneRefusalAmongManyWritersFailsOneCall) {
  constexpr int kWriters = 4;
  constexpr int kWrites = 20;
  for (int writer = 0; writer < kWriters; ++writer) {
    must(ann.try_create(std::to_string(writer)));
  }
  ann.wire.refuse(proto::VERB_COMMIT, EFBIG);
  std::vector<std::future<std::uint64_t>> writers;
  writers.reserve(kWriters);
  for (int writer = 0; writer < kWriters; ++writer) {
    writers.push_back(std::async([&, writer] {
      const File file = ann.open(std::to_string(writer));
      std::uint64_t written = 0;
      for (int index = 0; index < kWrites; ++index) {
        written += file.write(0, "x", {.append = true}) ? 1 : 0;
      }
      EXPECT_EQ(ann.stat(std::to_string(writer)).size, written);
      return written;
    }));
  }
  std::uint64_t total = 0;
  for (auto& writer : writers) {
    total += writer.get();
  }
  EXPECT_EQ(total, kWriters * kWrites - 1U);
}

}  // namespace
}  // namespace hither::client
