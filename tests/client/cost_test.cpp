// What work costs in round trips and bytes, with warm caches and cold ones, and under the limits.

#include <algorithm>
#include <array>
#include <fstream>
#include <future>
#include <ranges>

#include "chunk/samples.h"
#include "chunk/stored_chunk.h"
#include "client/core.h"
#include "client/rig.h"
#include "client/warm.h"

namespace hither::client {
namespace {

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

struct Costs : testing::Test {
  Rig rig;
  Machine& ann = rig.add_machine();
};

// Round trips and bytes.

TEST_F(Costs, ThousandFilesInAHundredDirectoriesWaitForOneLeaseAndOneSync) {
  const std::uint64_t before = ann.status().server_waits;
  ann.make_directory("tree");
  make_tree(ann, 100, 10);
  ASSERT_OK(ann.sync());
  EXPECT_LE(ann.status().server_waits - before, 2U);
  EXPECT_EQ(rig.add_machine().files().size(), 1101U);
}

TEST_F(Costs, WorkUnderALeaseNeedsNoServerAndLeavesInOneBatch) {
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

TEST_F(Costs, RemovingATreeDoesNotWaitForEachDirectory) {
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
  EXPECT_EQ(bob.space("").used_inodes, 0U);
  EXPECT_EQ(bob.space("").used_bytes, 0U);
}

TEST_F(Costs, FileThatIsRemovedBeforeItIsSentCostsNoBytes) {
  ann.make_directory("tmp");
  ann.wire.unplug();
  ann.write("tmp/scratch", noise(kMiB, 1));
  ann.remove("tmp/scratch");
  ann.wire.set_plugged(true);
  ASSERT_OK(ann.sync());
  EXPECT_EQ(ann.status().chunk_bytes_sent, 0U);
}

TEST_F(Costs, OverwriteSendsOnlyItsOwnBytesAndReadsNothing) {
  std::string content = noise(2 * kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.sync());
  Machine& bob = rig.add_machine();
  bob.write("file", "patch", kMiB);
  EXPECT_TRUE(ann.read("file") == content.replace(kMiB, 5, "patch"));
  EXPECT_LT(bob.status().chunk_bytes_sent, kKiB);
  EXPECT_EQ(bob.wire.sent(proto::VERB_GET_CHUNKS), 0);
}

TEST_F(Costs, ChunkThatTheServerHasIsNotSentAgain) {
  ann.make_directory("data");
  const std::string content = noise(kMiB, 1);
  for (const char* path : {"data/first", "data/second"}) {
    ann.write(path, content);
    ASSERT_OK(ann.sync());
    EXPECT_EQ(ann.status().chunk_bytes_sent / kMiB, 1U);
  }
  EXPECT_TRUE(rig.add_machine().read("data/second") == content);
}

TEST_F(Costs, ReadersOfOneFrameShareOneFetchOfIt) {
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

TEST_F(Costs, RemountReadsFromTheDiskCache) {
  const std::string content = noise(kMiB, 1);
  ann.write("file", content);
  ASSERT_OK(ann.close());
  ann.mount();
  EXPECT_TRUE(ann.read("file") == content);
  EXPECT_EQ(ann.wire.sent(proto::VERB_GET_CHUNKS), 0);
}

TEST_F(Costs, SmallFsyncDoesNotWaitBehindALargeUpload) {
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

TEST_F(Costs, SmallOverwriteWithFsyncIsOneWaitOneBatchAndFewBytes) {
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

TEST_F(Costs, ReadDoesNotWaitBehindTheSameClientsUpload) {
  ann.write("cold", "bytes");
  Machine& bob = rig.add_machine();
  bob.wire.hold(proto::VERB_PUT_CHUNKS);
  bob.write("large", noise(24 * kMiB, 1));
  // Enough for four parts on each of seven connections, and then it must stop.
  ASSERT_TRUE(eventually([&] { return bob.wire.sent(proto::VERB_PUT_CHUNKS) >= 28; }));
  EXPECT_EQ(bob.read("cold"), "bytes");
  bob.wire.let_go();
  EXPECT_OK(bob.sync());
}

// Cold caches.

TEST_F(Costs, FilesThatAnotherClientRewroteComeBackTogether) {
  ann.make_directory("tree");
  make_tree(ann, 1, 50);
  Machine& bob = rig.add_machine();
  EXPECT_EQ(walk_depth_first(bob, "tree/0/"), 50);
  for (int file = 0; file < 50; ++file) {
    ann.write("tree/0/" + std::to_string(file), "new");
  }
  ASSERT_OK(ann.close());
  const std::uint64_t before = bob.status().server_waits;
  EXPECT_EQ(walk_depth_first(bob, "tree/0/"), 50);
  EXPECT_LE(bob.status().server_waits - before, 2U);
}

TEST_F(Costs, ColdDepthFirstWalkOfMoreThanOneGrantWaitsOnlyAFewTimes) {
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

TEST_F(Costs, ReadingAColdTreeOfSmallFilesWaitsOnlyAFewTimes) {
  ann.make_directory("tree");
  make_tree(ann, 30, 10);
  const Files made = ann.files();
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  EXPECT_EQ(bob.files(), made);
  EXPECT_LE(bob.status().server_waits, 3U);
  EXPECT_LE(bob.wire.sent(proto::VERB_GET_CHUNKS), 16);
}

TEST_F(Costs, ColdRandomReadIsOneWaitAndFetchesLittle) {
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

TEST_F(Costs, OnALongLinkOneSmallReadInSixteenBringsTheFramesAfterIt) {
  constexpr std::size_t kFrame = chunk::kFrameSize;
  constexpr std::size_t kReads = 20;
  for (std::size_t index = 0; index < kReads; ++index) {
    ann.write(std::to_string(index), noise(6 * kFrame, index + 1));
  }
  ASSERT_OK(ann.sync());
  for (const auto& [round_trip_ms, trailers] : {std::pair{1, 0U}, std::pair{60'000, 2U}}) {
    Machine& bob = rig.add_machine();
    Fetcher fetcher(bob.core().bulk, {.cache_folder = bob.folders.cache});
    fetcher.set_round_trip(std::chrono::milliseconds(round_trip_ms));
    Watchdog call;
    std::string bytes(kFrame, '\0');
    for (std::size_t index = 0; index < kReads; ++index) {
      const InodeId inode = ann.stat(std::to_string(index)).inode;
      Lock lock(ann.core().mutex);
      const fs::Manifest manifest = ann.core().nodes.at(inode).manifest;
      lock.unlock();
      ASSERT_OK(fetcher.read(call, manifest.slice(0, kFrame), 0, bytes, [] {}));
      EXPECT_TRUE(bytes == noise(6 * kFrame, index + 1).substr(0, kFrame));
      if (trailers != 0 && index % 16 == 3) {
        ASSERT_OK(fetcher.fetch(call, manifest.slice(kFrame, 5 * kFrame)));
      }
    }
    EXPECT_EQ(bob.wire.sent(proto::VERB_GET_CHUNKS), static_cast<int>(kReads + trailers));
    EXPECT_EQ(fetcher.bytes_fetched() / kFrame, kReads + 4 * trailers);
  }
}

TEST_F(Costs, WriterReadsItsOwnLargeFileFromItsCache) {
  const std::string content = noise(20 * kMiB + 3, 1);
  ann.write("file", content);
  ASSERT_OK(ann.sync());
  EXPECT_TRUE(stream(ann, "file") == content);
  EXPECT_EQ(ann.wire.sent(proto::VERB_GET_CHUNKS), 0);
}

TEST_F(Costs, ReadingAfterWarmFetchesNothing) {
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

TEST_F(Costs, WarmStopsAtAFullCacheAndSaysSo) {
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

TEST_F(Costs, UnusableCacheFolderOnlyCostsFetches) {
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

TEST_F(Costs, WriterWaitsAtTheDirtySizeSoUnsentBytesStayBounded) {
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

TEST_F(Costs, LocalFsyncReturnsWithNoCommitAndSurvivesACrash) {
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

}  // namespace
}  // namespace hither::client
