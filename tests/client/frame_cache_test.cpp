#include "client/frame_cache.h"

#include <gtest/gtest.h>
#include <sys/stat.h>

#include <filesystem>
#include <fstream>
#include <thread>
#include <vector>

#include "base/file.h"
#include "chunk/stored_chunk.h"
#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/temp_folder.h"

namespace hither::client {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t kFrame = chunk::kFrameSize;

/// Holds four frames of different chunks, but not five.
constexpr std::size_t kRoomForFour = 5 * kFrame;

FrameKey key_of(int chunk, std::uint32_t index = 0) {
  return {chunk::Digest::of(std::to_string(chunk)), index};
}

std::string bytes_of(int chunk, std::uint32_t index, std::size_t length) {
  std::string bytes = std::to_string(chunk) + "/" + std::to_string(index);
  bytes.resize(length, '.');
  return bytes;
}

void put(FrameCache& cache, int chunk, std::uint32_t first = 0, std::uint32_t count = 1,
         std::size_t length = kFrame) {
  std::vector<PlainFrame> frames;
  for (std::uint32_t index = first; index < first + count; ++index) {
    frames.push_back(std::make_shared<const std::string>(bytes_of(chunk, index, length)));
  }
  cache.put(key_of(chunk, first), frames);
}

/// Whether get() finds the frame. Wrong bytes fail the test.
bool hit(FrameCache& cache, int chunk, std::uint32_t index = 0, std::size_t length = kFrame) {
  const PlainFrame frame = cache.get(key_of(chunk, index));
  EXPECT_TRUE(!frame || *frame == bytes_of(chunk, index, length));
  return frame != nullptr;
}

std::vector<int> chunks_in(FrameCache& cache, int below) {
  std::vector<int> chunks;
  for (int chunk = 0; chunk < below; ++chunk) {
    if (cache.contains(key_of(chunk))) {
      chunks.push_back(chunk);
    }
  }
  return chunks;
}

class DiskCacheTest : public ::testing::Test {
 protected:
  [[nodiscard]] std::unique_ptr<FrameCache> open(std::uint64_t capacity = kGiB) const {
    return make_disk_cache(folder_, capacity);
  }

  [[nodiscard]] std::string path_of(int chunk) const {
    return folder_ + "/" + to_hex(key_of(chunk).digest.view());
  }

  [[nodiscard]] std::uint64_t disk_use() const {
    std::uint64_t bytes = 0;
    for (const auto& entry : fs::directory_iterator(folder_)) {
      struct stat status{};
      stat(entry.path().c_str(), &status);
      bytes += static_cast<std::uint64_t>(status.st_blocks) * S_BLKSIZE;
    }
    return bytes;
  }

  TempFolder temp_;
  std::string folder_ = temp_.path("cache/frames");
};

class EveryCache : public DiskCacheTest, public ::testing::WithParamInterface<std::string> {
 protected:
  [[nodiscard]] std::unique_ptr<FrameCache> make(std::uint64_t capacity) const {
    return GetParam() == "disk" ? open(capacity) : make_memory_cache(capacity);
  }
};

INSTANTIATE_TEST_SUITE_P(FrameCache, EveryCache, ::testing::Values("memory", "disk"),
                         [](const auto& test) { return test.param; });

TEST_P(EveryCache, HoldsExactlyTheFramesThatWerePut) {
  const auto cache = make(kGiB);
  put(*cache, 1, 2, 2);
  put(*cache, 1, 255, 1, 100);
  for (std::uint32_t index = 0; index < 6; ++index) {
    EXPECT_EQ(cache->contains(key_of(1, index)), index == 2 || index == 3);
    EXPECT_EQ(hit(*cache, 1, index), index == 2 || index == 3);
  }
  EXPECT_TRUE(hit(*cache, 1, 255, 100));
  EXPECT_FALSE(hit(*cache, 1, 256));
  EXPECT_FALSE(hit(*cache, 2, 2));
}

TEST_P(EveryCache, FramesThatLieEndToEndAreSplit) {
  const auto cache = make(kRoomForFour);
  cache->put_bytes(key_of(1, 2), bytes_of(1, 2, kFrame) + bytes_of(1, 3, 10));
  EXPECT_FALSE(hit(*cache, 1, 1));
  EXPECT_TRUE(hit(*cache, 1, 2));
  EXPECT_TRUE(hit(*cache, 1, 3, 10));
}

TEST_P(EveryCache, DropsTheLeastRecentlyUsed) {
  const auto cache = make(kRoomForFour);
  for (int chunk = 0; chunk < 4; ++chunk) {
    put(*cache, chunk);
  }
  EXPECT_TRUE(hit(*cache, 0));
  put(*cache, 4);
  EXPECT_EQ(chunks_in(*cache, 5), (std::vector{0, 2, 3, 4}));
}

TEST_P(EveryCache, AFramePutTwiceCountsOnce) {
  const auto cache = make(kRoomForFour);
  put(*cache, 0);
  for (int round = 0; round < 10; ++round) {
    put(*cache, 1);
  }
  EXPECT_EQ(chunks_in(*cache, 2), (std::vector{0, 1}));
}

TEST_P(EveryCache, TinyFramesCountWithTheirOverhead) {
  auto cache = make(20 * kKiB);
  for (int chunk = 0; chunk < 200; ++chunk) {
    put(*cache, chunk, 0, 1, 10);
  }
  EXPECT_LT(chunks_in(*cache, 200).size(), 100);
  EXPECT_TRUE(hit(*cache, 199, 0, 10));
}

TEST_P(EveryCache, AFrameLargerThanTheCacheEvictsNothing) {
  const auto cache = make(kFrame / 2);
  put(*cache, 0, 0, 1, 10);
  put(*cache, 1);
  EXPECT_EQ(chunks_in(*cache, 2), std::vector{0});
}

TEST_P(EveryCache, CapacityZeroStoresNothing) {
  const auto cache = make(0);
  put(*cache, 1, 0, 1, 10);
  EXPECT_FALSE(hit(*cache, 1));
  EXPECT_FALSE(fs::exists(folder_));
}

TEST_P(EveryCache, ManyThreadsNeverGetWrongBytes) {
  const auto cache = make(kMiB);
  std::vector<std::jthread> threads;
  threads.reserve(4);
  for (int thread = 0; thread < 4; ++thread) {
    threads.emplace_back([&cache, thread] {
      for (int step = 0; step < 200; ++step) {
        if (const int chunk = step * (thread + 1) % 12; !hit(*cache, chunk, 1)) {
          put(*cache, chunk, 0, 2);
        }
      }
    });
  }
  threads.clear();
  put(*cache, 99);
  EXPECT_TRUE(hit(*cache, 99));
}

TEST_F(DiskCacheTest, FramesAndTheirOrderOfUseSurviveRestarts) {
  for (int chunk = 0; chunk < 4; ++chunk) {
    put(*open(kRoomForFour), chunk);
  }
  EXPECT_TRUE(hit(*open(kRoomForFour), 0));
  put(*open(kRoomForFour), 4);
  EXPECT_EQ(chunks_in(*open(), 5), (std::vector{0, 2, 3, 4}));
}

TEST_F(DiskCacheTest, DamageIsAMissUntilTheFrameIsPutAgain) {
  const auto cache = open();
  put(*cache, 1, 0, 1, 20);
  const std::string whole = must(read_file(path_of(1)));
  for (std::size_t offset = 0; offset < whole.size(); ++offset) {
    std::string changed = whole;
    changed[offset] = static_cast<char>(~changed[offset]);
    for (const std::string& damaged : {changed, whole.substr(0, offset)}) {
      std::ofstream(path_of(1)) << damaged;
      EXPECT_FALSE(hit(*cache, 1, 0, 20)) << offset;
      EXPECT_FALSE(cache->contains(key_of(1))) << offset;
    }
  }
  put(*cache, 1, 0, 1, 20);
  EXPECT_TRUE(hit(*cache, 1, 0, 20));
}

TEST_F(DiskCacheTest, AFrameIsBoundToItsChunkAndItsIndex) {
  put(*open(), 1);
  const std::string slot = must(read_file(path_of(1)));
  std::ofstream(path_of(1)) << slot << slot;
  std::ofstream(path_of(2)) << slot;
  EXPECT_TRUE(hit(*open(), 1));
  EXPECT_FALSE(hit(*open(), 1, 1));
  EXPECT_FALSE(hit(*open(), 2));
}

TEST_F(DiskCacheTest, HolesCostNothing) {
  const auto cache = open(kRoomForFour);
  put(*cache, 1, 255);
  put(*cache, 2, 200);
  EXPECT_TRUE(hit(*cache, 1, 255));
  EXPECT_TRUE(hit(*cache, 2, 200));
}

TEST_F(DiskCacheTest, ShrinksToASmallerCapacityAndSparesOtherFiles) {
  for (int chunk = 0; chunk < 20; ++chunk) {
    put(*open(), chunk);
  }
  std::ofstream(folder_ + "/notes") << "mine";
  put(*open(kRoomForFour), 20);
  EXPECT_LE(disk_use(), kRoomForFour);
  EXPECT_EQ(chunks_in(*open(), 21), (std::vector{17, 18, 19, 20}));
  EXPECT_EQ(must(read_file(folder_ + "/notes")), "mine");
}

TEST_F(DiskCacheTest, CachesThatShareAFolderShareFramesAndTheBound) {
  constexpr std::uint64_t kCapacity = 4 * kMiB;
  const auto one = open(kCapacity);
  const auto other = open(kCapacity);
  for (int chunk = 0; chunk < 200; chunk += 2) {
    put(*one, chunk);
    put(*other, chunk + 1);
    ASSERT_LE(disk_use(), kCapacity * 8 / 5);
  }
  EXPECT_TRUE(hit(*one, 199));
  EXPECT_TRUE(hit(*other, 198));
}

TEST_F(DiskCacheTest, GoesOnAfterItsFolderIsDeleted) {
  const auto cache = open();
  put(*cache, 1);
  EXPECT_TRUE(hit(*cache, 1));
  fs::remove_all(temp_.path("cache"));
  put(*cache, 1, 1);
  EXPECT_TRUE(hit(*cache, 1, 1));
  EXPECT_TRUE(hit(*open(), 1, 1));
}

TEST_F(DiskCacheTest, AFullOrBrokenFolderOnlyCausesMisses) {
  {
    const FileSizeLimit limit(1000);
    put(*open(), 1);
  }
  EXPECT_TRUE(fs::is_empty(folder_));
  fs::remove(folder_);
  std::ofstream(folder_) << "not a folder";
  const auto cache = open();
  put(*cache, 1);
  EXPECT_FALSE(hit(*cache, 1));
}

}  // namespace
}  // namespace hither::client
