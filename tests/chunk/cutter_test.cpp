#include "chunk/cutter.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <vector>

#include "chunk/digest.h"
#include "samples.h"

namespace hither::chunk {
namespace {

using Lengths = std::vector<std::size_t>;

std::optional<std::size_t> find_cut(std::string_view bytes, std::size_t piece_size = kMaximumSize) {
  Cutter cutter;
  std::optional<std::size_t> cut;
  for (std::size_t start = kMinimumSize; !cut && start < bytes.size(); start += piece_size) {
    cut = cutter.add(bytes.substr(start, piece_size));
  }
  return cut;
}

Lengths lengths_of(std::string_view bytes, std::size_t piece_size = kMaximumSize) {
  Lengths lengths;
  while (!bytes.empty()) {
    lengths.push_back(find_cut(bytes, piece_size).value_or(bytes.size()));
    bytes.remove_prefix(lengths.back());
  }
  return lengths;
}

std::vector<Digest> digests_of(std::string_view bytes) {
  std::vector<Digest> digests;
  for (const std::size_t length : lengths_of(bytes)) {
    digests.push_back(Digest::of(bytes.substr(0, length)));
    bytes.remove_prefix(length);
  }
  return digests;
}

// The golden lengths are what v2020::FastCDC of the Rust crate fastcdc 3.2.0 gives for the same bytes.
TEST(Cutter, CutsNoiseAtTheGoldenPlaces) {
  EXPECT_EQ(lengths_of(noise(64 * kMiB, 1)), (Lengths{8462536, 7721637, 8484151, 6255516, 4786764, 8726848,
                                                      5352000, 3035806, 5930292, 1587841, 4593990, 2171483}));
}

TEST(Cutter, CutsLettersAtTheGoldenPlaces) {
  std::string letters = noise((40 * kMiB) + 1, 2);
  std::ranges::transform(letters, letters.data(),
                         [](char byte) { return static_cast<char>('a' + (byte & 15)); });
  EXPECT_EQ(lengths_of(letters),
            (Lengths{4375438, 3971899, 5254795, 1627879, 8768083, 2751767, 7180556, 6617897, 1394727}));
}

TEST(Cutter, CutsDoNotDependOnThePieces) {
  const std::string bytes = noise(40 * kMiB, 1) + std::string(20 * kMiB, '\0');
  for (const std::size_t piece_size : Lengths{1002, 256 * kKiB, 5 * kMiB + 6}) {
    EXPECT_EQ(lengths_of(bytes, piece_size), lengths_of(bytes)) << piece_size;
  }
}

TEST(Cutter, FindsNoCutInShortInput) {
  EXPECT_EQ(Cutter().add({}), std::nullopt);
  EXPECT_EQ(find_cut(noise(kMinimumSize + 1, 1)), std::nullopt);
}

TEST(Cutter, CutsFeaturelessInputAtTheMaximum) {
  const std::string zeros(kMaximumSize + 3, '\0');
  EXPECT_EQ(find_cut(zeros), kMaximumSize);
  EXPECT_EQ(find_cut(std::string_view(zeros).substr(0, kMaximumSize)), kMaximumSize);
  EXPECT_EQ(find_cut(std::string_view(zeros).substr(0, kMaximumSize - 1)), std::nullopt);
}

TEST(Cutter, ACutDoesNotDependOnHowMuchFollowsIt) {
  const std::string bytes = noise(9 * kMiB, 1);
  constexpr std::size_t kCut = 8462536;
  for (std::size_t length = kCut - 2; length < kCut + 12; ++length) {
    EXPECT_EQ(find_cut(std::string_view(bytes).substr(0, length)),
              length < kCut + 2 ? std::nullopt : std::optional(kCut))
        << length;
  }
}

TEST(Cutter, AnInsertedByteChangesAtMostTwoChunks) {
  const std::string bytes = noise(40 * kMiB, 1);
  const std::vector<Digest> before = digests_of(bytes);
  ASSERT_GE(before.size(), 5);
  for (const std::size_t offset : Lengths{0, kMinimumSize, 8462536, 8462537, 20 * kMiB, bytes.size()}) {
    const auto changed =
        std::ranges::count_if(digests_of(std::string(bytes).insert(offset, "x")),
                              [&](const Digest& digest) { return std::ranges::count(before, digest) == 0; });
    EXPECT_GE(changed, 1) << offset;
    EXPECT_LE(changed, 2) << offset;
  }
}

}  // namespace
}  // namespace hither::chunk
