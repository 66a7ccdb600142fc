#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "chunk/cipher.h"
#include "chunk/compression.h"
#include "chunk/digest.h"
#include "chunk/hash_tree.h"

namespace hither::chunk {

/// What encode() does, for bytes that come in pieces.
class Encoder {
 public:
  /// Whether such a chunk has one. The Encoder of any other takes an empty tree.
  static bool needs_tree(std::size_t plain_length, const Key* key);

  Encoder(std::size_t plain_length, const Digest& digest, HashTree tree, Compression compression,
          const Key* key = nullptr);

  /// Each piece is a whole number of frames.
  void add(std::string_view frames);

  /// Once all have been added.
  [[nodiscard]] std::string finish() &&;

 private:
  void append_frame(Compression compression, std::string_view packed);

  Digest digest_;
  HashTree tree_;
  std::optional<Cipher> cipher_;
  Compression compression_;
  std::uint32_t plain_length_;
  std::uint32_t index_ = 0;
  bool shrank_ = false;
  std::string header_;
  std::string stored_;
};

}  // namespace hither::chunk
