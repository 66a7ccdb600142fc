#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "chunk/digest.h"

/// BLAKE3 hashes its input as a tree, in which each frame of a chunk is a subtree. A frame's path is the
/// sibling of each node from there up, and with it the frame alone can be checked against the chunk's name.
/// Only for names with no key. A chunk of one frame needs no tree, and its path is empty.
namespace hither::chunk {

inline constexpr std::uint32_t kLongestPath = 8 * sizeof(Digest);

/// In bytes.
std::uint32_t path_length(std::uint32_t plain_length, std::uint32_t index);

/// Whether `frame` is frame `index` of the chunk named `digest`. `frame` and `path` have the lengths that
/// `plain_length` calls for.
bool is_frame_of(const Digest& digest, std::uint32_t plain_length, std::uint32_t index,
                 std::string_view frame, std::string_view path);

/// The tree of one chunk, from its frames up.
class HashTree {
 public:
  /// Of no chunk. Its paths are empty.
  HashTree() = default;

  /// For more than one frame.
  explicit HashTree(std::uint32_t plain_length);

  /// Each piece is a whole number of frames.
  void add(std::string_view frames);

  /// Once all have been added. It is the Digest of the bytes.
  [[nodiscard]] Digest root() const;
  [[nodiscard]] std::string path(std::uint32_t index) const;

 private:
  std::uint32_t frames_ = 0;
  std::vector<Digest> nodes_;  // Level by level, from the frames to the root's two children.
};

}  // namespace hither::chunk
