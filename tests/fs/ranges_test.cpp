// Manifest and RangeSet, against models that keep one cell for each byte or number.

#include <gtest/gtest.h>

#include <algorithm>
#include <random>

#include "fs/manifest.h"
#include "fs/range_set.h"

namespace hither::fs {
namespace {

constexpr std::uint64_t kSpace = 128;
constexpr unsigned kSeeds = 8;
constexpr int kSteps = 200;

/// Where one byte of a file is.
struct Cell {
  char chunk = 0;  ///< The first byte of its digest, and 0 when staged.
  std::uint64_t source = 0;
  bool operator==(const Cell&) const = default;
};
using Cells = std::vector<std::optional<Cell>>;

void paint(Cells& cells, const Extent& extent) {
  for (std::uint64_t index = 0; index < extent.length; ++index) {
    cells.at(extent.offset + index) = Cell{extent.chunk.bytes[0], extent.source + index};
  }
}

void clear(Cells& cells, std::uint64_t from, std::uint64_t to) {
  for (; from < std::min<std::uint64_t>(to, cells.size()); ++from) {
    cells[from].reset();
  }
}

Cells cells_of(const std::vector<Extent>& extents) {
  Cells cells(2 * kSpace);
  std::uint64_t end = 0;
  for (const Extent& extent : extents) {
    EXPECT_GE(extent.offset, end);
    EXPECT_NE(extent.length, 0U);
    end = extent.end();
    paint(cells, extent);
  }
  return cells;
}

/// Chunk 0 means staged.
Extent extent_of(char chunk, std::uint64_t offset, std::uint64_t length, std::uint64_t source) {
  return {.offset = offset,
          .length = static_cast<std::uint32_t>(length),
          .chunk_length = chunk == 0 ? 0U : 1024U,
          .source = source,
          .chunk = {{chunk}}};
}

struct ManifestModel : testing::TestWithParam<unsigned> {
  std::uint64_t below(std::uint64_t limit) { return random() % limit; }

  /// Its source often lines up with a neighbour's, so that the two can join.
  Extent any_extent(char first_chunk) {
    const std::uint64_t offset = below(kSpace);
    const auto chunk = static_cast<char>(first_chunk + static_cast<int>(below(2)));
    const std::uint64_t length = below(24);
    return extent_of(chunk, offset, length, offset + below(2));
  }

  [[nodiscard]] std::int64_t allocated() const {
    return std::ranges::count_if(model, [](const auto& cell) { return cell.has_value(); });
  }

  void apply_any_write() {
    const std::int64_t before = allocated();
    proto::Write write;
    write.mutable_hole()->set_begin(below(kSpace));
    write.mutable_hole()->set_end(write.hole().begin() + below(16));
    clear(model, write.hole().begin(), write.hole().end());
    for (std::uint64_t count = below(3); count > 0; --count) {
      const Extent extent = any_extent(1);
      to_message(extent, *write.add_extents());
      paint(model, extent);
    }
    if (below(8) == 0) {
      write.set_size(below(kSpace));
      clear(model, write.size(), kEndOfFile);
    }
    EXPECT_EQ(manifest.apply(write), allocated() - before);
  }

  void check_queries() {
    const std::uint64_t from = below(kSpace);
    const std::uint64_t to = below(kSpace);
    Cells part = model;
    clear(part, 0, from);
    clear(part, to, kEndOfFile);
    EXPECT_TRUE(cells_of(manifest.slice(from, to)) == part);

    const auto first = [&](bool data) {
      std::uint64_t offset = from;
      while (offset < model.size() && model[offset].has_value() != data) {
        ++offset;
      }
      return offset;
    };
    EXPECT_EQ(manifest.next_data(from).value_or(model.size()), first(true));
    EXPECT_EQ(manifest.next_hole(from), first(false));
  }

  std::mt19937_64 random{GetParam()};
  Manifest manifest;
  Cells model = Cells(2 * kSpace);
};

TEST_P(ManifestModel, AgreesByteForByte) {
  for (int step = 0; step < kSteps && !HasFailure(); ++step) {
    SCOPED_TRACE(step);
    const Extent extent = any_extent(0);
    switch (below(3)) {
      case 0:
        manifest.insert(extent);
        paint(model, extent);
        break;
      case 1:
        manifest.erase(extent.offset, extent.end());
        clear(model, extent.offset, extent.end());
        break;
      default:
        apply_any_write();
    }
    EXPECT_TRUE(cells_of(manifest.slice()) == model);
    EXPECT_EQ(manifest.allocated(), allocated());
    check_queries();
  }
}

INSTANTIATE_TEST_SUITE_P(Seeds, ManifestModel, testing::Range(0U, kSeeds));

TEST(Manifest, SlicesThatContinueOneChunkJoin) {
  Manifest manifest;
  manifest.insert(extent_of(1, 0, 10, 0));
  manifest.insert(extent_of(1, 20, 10, 20));
  manifest.insert(extent_of(1, 10, 10, 10));
  EXPECT_TRUE(manifest.slice() == std::vector{extent_of(1, 0, 30, 0)});
}

TEST(Manifest, StagedBytesNeverJoinSinceTheyMayLieInTwoSegments) {
  Manifest manifest;
  manifest.insert(extent_of(0, 0, 10, 100));
  manifest.insert(extent_of(0, 10, 10, 110));
  EXPECT_EQ(manifest.extent_count(), 2U);
}

TEST(Manifest, ExtentWithNoChunkStandsForTheStagedBytes) {
  proto::Write write;
  write.add_extents()->set_length(5);
  Manifest manifest;
  EXPECT_EQ(manifest.apply(write, 700), 5);
  EXPECT_TRUE(manifest.slice(2) == std::vector{extent_of(0, 2, 3, 702)});
}

void expect_same(const RangeSet& set, const std::vector<bool>& model) {
  std::uint64_t absent = model.size();
  int runs = 0;
  for (std::uint64_t number = model.size(); number-- > 0;) {
    runs += model[number] && absent == number + 1 ? 1 : 0;
    absent = model[number] ? absent : number;
    ASSERT_EQ(set.contains(number), model[number]) << number;
    ASSERT_EQ(set.first_absent(number), absent) << number;
  }
  RangeSet::Message ranges;
  set.add_to(ranges);
  EXPECT_EQ(ranges.size(), runs);
}

TEST(RangeSet, AgreesWithABitmapAndSurvivesItsMessage) {
  for (unsigned seed = 0; seed < kSeeds; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937_64 random(seed);
    RangeSet set;
    std::vector<bool> model(2 * kSpace);
    for (int step = 0; step < 40; ++step) {
      const std::uint64_t begin = 2 + random() % kSpace;
      const std::uint64_t end = begin + random() % 12 - 2;  // Some are empty, or backwards.
      set.add(begin, end);
      for (std::uint64_t number = begin; number < end; ++number) {
        model[number] = true;
      }
      expect_same(set, model);
    }
    RangeSet::Message ranges;
    set.add_to(ranges);
    RangeSet copy;
    copy.add(ranges);
    expect_same(copy, model);
  }
}

}  // namespace
}  // namespace hither::fs
