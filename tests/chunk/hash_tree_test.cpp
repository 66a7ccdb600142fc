#include "chunk/hash_tree.h"

#include <gtest/gtest.h>

#include "chunk/cutter.h"
#include "chunk/stored_chunk.h"
#include "samples.h"

namespace hither::chunk {
namespace {

constexpr std::size_t kFrame = kFrameSize;

std::uint32_t length_of(std::string_view plain) { return static_cast<std::uint32_t>(plain.size()); }

HashTree tree_of(std::string_view plain) {
  HashTree tree(length_of(plain));
  for (std::size_t offset = 0; offset < plain.size(); offset += 3 * kFrame) {
    tree.add(plain.substr(offset, 3 * kFrame));
  }
  return tree;
}

void expect_sound_tree(std::string_view plain) {
  const HashTree tree = tree_of(plain);
  const Digest digest = Digest::of(plain);
  ASSERT_EQ(tree.root(), digest) << plain.size();
  for (std::uint32_t index = 0; index < frame_count(length_of(plain)); ++index) {
    ASSERT_TRUE(
        is_frame_of(digest, length_of(plain), index, plain.substr(index * kFrame, kFrame), tree.path(index)))
        << "frame " << index << " of " << plain.size();
  }
}

TEST(HashTree, EveryShapeGivesTheLibrarysDigest) {
  const std::string bytes = noise(kMaximumSize, 1);
  for (std::size_t frames = 2; frames <= 18; ++frames) {
    expect_sound_tree(std::string_view(bytes).substr(0, frames * kFrame));
  }
  for (const std::size_t length : {(128 * kFrame) + 1, (254 * kFrame) + 5000, kMaximumSize}) {
    expect_sound_tree(std::string_view(bytes).substr(0, length));
  }
}

TEST(HashTree, EveryLengthOfTheLastFrameGivesTheLibrarysDigest) {
  const std::string bytes = noise(2 * kFrame, 2);
  for (std::size_t leaves = 0; leaves < kFrame / kKiB; ++leaves) {
    for (const std::size_t rest : {1UZ, 63UZ, 64UZ, 65UZ, 960UZ, 1023UZ, 1024UZ}) {
      expect_sound_tree(std::string_view(bytes).substr(0, kFrame + (leaves * kKiB) + rest));
    }
  }
}

TEST(HashTree, APathHasANodeForEachLevelWithASibling) {
  EXPECT_EQ(path_length(kFrameSize, 0), 0);
  EXPECT_EQ(path_length(5 * kFrameSize, 3), 3 * 32);
  EXPECT_EQ(path_length(5 * kFrameSize, 4), 32);
  EXPECT_EQ(path_length(kMaximumSize, 255), kLongestPath);
}

TEST(HashTree, OtherBytesAnotherPlaceOrAnotherPathDoNotLeadToTheName) {
  const std::string plain(4 * kFrame, 'x');
  const Digest digest = Digest::of(plain);
  const std::string frame = plain.substr(0, kFrame);
  const std::string path = tree_of(plain).path(1);
  ASSERT_TRUE(is_frame_of(digest, length_of(plain), 1, frame, path));

  EXPECT_FALSE(is_frame_of(digest, length_of(plain), 1, frame.substr(1) + "y", path));
  for (const std::uint32_t index : {0U, 2U, 3U}) {
    EXPECT_FALSE(is_frame_of(digest, length_of(plain), index, frame, path)) << index;
  }
  for (std::size_t offset = 0; offset < path.size(); ++offset) {
    std::string changed = path;
    changed[offset] = static_cast<char>(changed[offset] ^ 1);
    EXPECT_FALSE(is_frame_of(digest, length_of(plain), 1, frame, changed)) << offset;
  }
}

}  // namespace
}  // namespace hither::chunk
