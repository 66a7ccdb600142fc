#include "chunk/hash_tree.h"

#include <array>
#include <bit>

#include "base/result.h"
#include "chunk/cutter.h"
#include "chunk/hasher.h"
#include "chunk/stored_chunk.h"

// The library's public interface gives only roots, so this uses the two functions beneath it.
extern "C" {
#include <blake3_impl.h>
}

// Pairing the nodes of each level from the left, and passing an odd last one up as it is, gives BLAKE3's
// tree.
namespace hither::chunk {
namespace {

/// What BLAKE3 itself calls a chunk.
constexpr std::size_t kLeafSize = BLAKE3_CHUNK_LEN;
constexpr std::size_t kLeavesInFrame = kFrameSize / kLeafSize;

static_assert(std::has_single_bit(kLeavesInFrame));
static_assert(kLongestPath == std::bit_width(frame_count(kMaximumSize) - 1) * sizeof(Digest));

const std::uint8_t* bytes_at(const void* start) { return static_cast<const std::uint8_t*>(start); }
std::uint8_t* bytes_of(Digest& node) { return reinterpret_cast<std::uint8_t*>(&node); }

Digest parent_of(const Digest& left, const Digest& right, bool is_root) {
  const std::array children{left, right};
  const std::uint8_t* const input = bytes_at(children.data());
  Digest parent;
  blake3_hash_many(&input, 1, 1, IV, 0, false, is_root ? PARENT | ROOT : PARENT, 0, 0, bytes_of(parent));
  return parent;
}

Digest hash_short_leaf(std::string_view leaf, std::uint64_t number) {
  auto words = std::to_array(IV);
  for (unsigned flags = CHUNK_START; !leaf.empty(); flags = 0) {
    std::array<char, BLAKE3_BLOCK_LEN> block{};
    const std::size_t length = leaf.copy(block.data(), block.size());
    leaf.remove_prefix(length);
    blake3_compress_in_place(words.data(), bytes_at(block.data()), static_cast<std::uint8_t>(length), number,
                             static_cast<std::uint8_t>(leaf.empty() ? flags | CHUNK_END : flags));
  }
  Digest node;
  store_cv_words(bytes_of(node), words.data());
  return node;
}

Digest hash_frame(std::string_view frame, std::uint32_t index) {
  HITHER_CHECK(!frame.empty() && frame.size() <= kFrameSize);
  detect_processor();
  std::array<const std::uint8_t*, kLeavesInFrame> inputs{};
  std::array<Digest, kLeavesInFrame> nodes;
  const std::uint64_t first = index * kLeavesInFrame;
  std::size_t count = 0;
  for (; frame.size() >= kLeafSize; frame.remove_prefix(kLeafSize)) {
    inputs.at(count++) = bytes_at(frame.data());
  }
  blake3_hash_many(inputs.data(), count, kLeafSize / BLAKE3_BLOCK_LEN, IV, first, true, 0, CHUNK_START,
                   CHUNK_END, bytes_of(nodes.front()));
  if (!frame.empty()) {
    nodes.at(count) = hash_short_leaf(frame, first + count);
    ++count;
  }
  for (std::array<Digest, kLeavesInFrame> children; count > 1; count = (count + 1) / 2) {
    children = nodes;
    for (std::size_t pair = 0; pair < count / 2; ++pair) {
      inputs.at(pair) = bytes_at(&children.at(2 * pair));
    }
    blake3_hash_many(inputs.data(), count / 2, 1, IV, 0, false, PARENT, 0, 0, bytes_of(nodes.front()));
    if (count % 2 != 0) {
      nodes.at(count / 2) = children.at(count - 1);
    }
  }
  return nodes.front();
}

/// A node that a path holds.
struct Sibling {
  std::size_t place = 0;  ///< Among the nodes of all levels.
  bool is_left = false;
  bool is_last = false;
};

template <typename Visit>
void climb(std::uint32_t frames, std::uint32_t index, Visit visit) {
  for (std::size_t level = 0; frames > 1; level += frames, frames = (frames + 1) / 2, index /= 2) {
    if (const std::uint32_t other = index ^ 1U; other < frames) {
      visit(Sibling{.place = level + other, .is_left = other < index, .is_last = frames == 2});
    }
  }
}

}  // namespace

std::uint32_t path_length(std::uint32_t plain_length, std::uint32_t index) {
  std::uint32_t length = 0;
  climb(frame_count(plain_length), index, [&](const Sibling&) { length += sizeof(Digest); });
  return length;
}

bool is_frame_of(const Digest& digest, std::uint32_t plain_length, std::uint32_t index,
                 std::string_view frame, std::string_view path) {
  HITHER_CHECK(path.size() == path_length(plain_length, index));
  if (plain_length <= kFrameSize) {
    return Digest::of(frame) == digest;
  }
  Digest node = hash_frame(frame, index);
  climb(frame_count(plain_length), index, [&](const Sibling& sibling) {
    Digest other;
    path.remove_prefix(path.copy(other.bytes.data(), other.bytes.size()));
    node =
        sibling.is_left ? parent_of(other, node, sibling.is_last) : parent_of(node, other, sibling.is_last);
  });
  return node == digest;
}

HashTree::HashTree(std::uint32_t plain_length) : frames_(frame_count(plain_length)) {
  HITHER_CHECK(frames_ > 1);
}

void HashTree::add(std::string_view frames) {
  while (!frames.empty()) {
    HITHER_CHECK(nodes_.size() < frames_);
    const std::string_view frame = frames.substr(0, kFrameSize);
    nodes_.push_back(hash_frame(frame, static_cast<std::uint32_t>(nodes_.size())));
    frames.remove_prefix(frame.size());
  }
  if (nodes_.size() != frames_) {
    return;
  }
  for (std::size_t level = 0, end = frames_; end - level > 2; level = end, end = nodes_.size()) {
    for (std::size_t left = level; left < end; left += 2) {
      nodes_.push_back(left + 1 < end ? parent_of(nodes_[left], nodes_[left + 1], false) : nodes_[left]);
    }
  }
}

Digest HashTree::root() const {
  HITHER_CHECK(frames_ > 1 && nodes_.size() >= frames_);
  return parent_of(nodes_[nodes_.size() - 2], nodes_.back(), true);
}

std::string HashTree::path(std::uint32_t index) const {
  std::string path;
  climb(frames_, index, [&](const Sibling& sibling) { path += nodes_.at(sibling.place).view(); });
  return path;
}

}  // namespace hither::chunk
