// What is fetched before it is read: ahead of a stream, and around a small file.

#include <gtest/gtest.h>

#include <algorithm>

#include "client/link_gauge.h"
#include "client/neighbours.h"
#include "client/read_ahead.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t kReach = 16 * kMiB;
constexpr std::uint64_t kRead = 128 * kKiB;

/// Returns the range to prefetch.
std::pair<std::uint64_t, std::uint64_t> read_block(ReadAhead& ahead, std::uint64_t block) {
  return ahead.note_read(block * kRead, (block + 1) * kRead, kReach);
}

TEST(ReadAhead, ScatteredReadsFetchNothing) {
  ReadAhead ahead;
  for (const std::uint64_t block : {0U, 80U, 16U, 800U, 40U}) {
    EXPECT_EQ(read_block(ahead, block).second, 0U);
  }
}

TEST(ReadAhead, StreamIsFetchedOnceWithNoGapAndNeverBeyondItsReach) {
  ReadAhead ahead;
  std::uint64_t fetched = 2 * kRead;
  int requests = 0;
  for (std::uint64_t block = 0; block < 1000; ++block) {
    if (const auto [from, to] = read_block(ahead, block); from != to) {
      ASSERT_EQ(from, fetched);
      ASSERT_LE(to, (block + 1) * kRead + kReach);
      fetched = to;
      ++requests;
    }
  }
  EXPECT_GE(fetched, 1000 * kRead + kReach - kMiB);
  EXPECT_LE(requests, fetched / kMiB);
}

TEST(ReadAhead, SlightDisorderKeepsTheWindowAndASeekClosesIt) {
  ReadAhead ahead;
  std::uint64_t fetched = 0;
  for (const std::uint64_t block : {0U, 2U, 1U, 4U, 3U}) {
    fetched = std::max(fetched, read_block(ahead, block).second);
  }
  EXPECT_GE(fetched, kReach);
  EXPECT_EQ(read_block(ahead, 5000).second, 0U);
}

TEST(ReadAhead, RangeThatCouldNotBeAskedForIsOfferedAgain) {
  ReadAhead ahead;
  read_block(ahead, 0);
  ahead.fall_back_to(read_block(ahead, 1).first);
  EXPECT_EQ(read_block(ahead, 2).first, 3 * kRead);
}

struct Gauging : testing::Test {
  /// Delivers for three seconds at this many bytes a second, and returns the window.
  std::uint64_t run_at(std::uint64_t rate, Duration round_trip = 50ms) {
    gauge.note_busy(now);
    for (int step = 0; step < 300; ++step) {
      gauge.note_delivered(rate / 100, now += 10ms, round_trip);
    }
    return gauge.window();
  }

  LinkGauge gauge;
  Instant now{1h};
};

TEST_F(Gauging, WindowFollowsTheRateBothWaysAtAFewTimesTheBandwidthDelayProduct) {
  for (const std::uint64_t rate : {125 * kMiB, 25 * kMiB, 500 * kMiB}) {
    const std::uint64_t product = rate / 20;
    const std::uint64_t window = run_at(rate);
    EXPECT_GE(window, 2 * product) << rate;
    EXPECT_LE(window, 10 * product) << rate;
  }
  EXPECT_EQ(run_at(100 * kKiB), 4 * kMiB);
}

TEST_F(Gauging, LongerRoundTripWidensTheWindowAndIdleTimeDoesNotNarrowIt) {
  const std::uint64_t near = run_at(50 * kMiB, 1ms);
  const std::uint64_t far = run_at(50 * kMiB, 200ms);
  EXPECT_GT(far, 2 * near);
  gauge.note_busy(now += 1h);
  gauge.note_delivered(kKiB, now + 10ms, 200ms);
  EXPECT_EQ(gauge.window(), far);
}

/// One directory of small files that nobody has read, far more than any guess may take.
struct Guessing : testing::Test {
  static constexpr InodeId kDirectory{2};
  static constexpr std::uint64_t kFirstFile = 3;
  static constexpr std::uint64_t kEndFile = 1000;
  static constexpr std::uint32_t kFileSize = 256 * kKiB;

  Guessing() {
    Node& directory = nodes.add(kDirectory);
    directory.record.set_parent(raw(kRootInode));
    directory.listing = std::make_unique<Listing>();
    for (std::uint64_t number = kFirstFile; number < kEndFile; ++number) {
      Node& file = nodes.add(InodeId{number});
      file.content_seen = false;
      file.record.set_parent(raw(kDirectory));
      file.record.set_size(kFileSize);
      file.record.set_allocated(kFileSize);
      file.manifest.insert({.length = kFileSize, .chunk_length = kFileSize});
      directory.listing->entries[{number, std::to_string(number)}] = {.inode = InodeId{number}};
    }
  }

  /// Returns the bytes guessed.
  std::uint64_t miss(std::uint64_t reach = kGiB) {
    neighbours.note_read(nodes.at(InodeId{kFirstFile}));
    std::uint64_t bytes = 0;
    for (const fs::Extent& extent : neighbours.guess(nodes, InodeId{kFirstFile}, reach)) {
      bytes += extent.length;
    }
    return bytes;
  }

  void read_all_guessed() {
    for (std::uint64_t number = kFirstFile; number < kEndFile; ++number) {
      if (Node& file = nodes.at(InodeId{number}); file.prefetched) {
        neighbours.note_read(file);
      }
    }
  }

  NodeCache nodes;
  Neighbours neighbours;
};

TEST_F(Guessing, GrowsWhileItIsUsedButNeverBeyond32MiBOrItsReach) {
  for (const std::uint64_t expected : {8 * kMiB, 16 * kMiB, 32 * kMiB, 32 * kMiB, 32 * kMiB}) {
    EXPECT_EQ(miss(), expected);
    read_all_guessed();
  }
  EXPECT_EQ(miss(kMiB), kMiB);
}

TEST_F(Guessing, BacksOffWhileItIsUnusedAndComesBackWithUse) {
  for (const std::uint64_t expected :
       {8 * kMiB, 4 * kMiB, 2 * kMiB, kMiB, 512 * kKiB, 256 * kKiB, 256 * kKiB}) {
    EXPECT_EQ(miss(), expected);
  }
  read_all_guessed();
  EXPECT_EQ(miss(), 512 * kKiB);
}

}  // namespace
}  // namespace hither::client
