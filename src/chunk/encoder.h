#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "chunk/cipher.h"
#include "chunk/compression.h"
#include "chunk/digest.h"

namespace hither::chunk {

/// What encode() does, for bytes that come in pieces.
class Encoder {
 public:
  Encoder(std::size_t plain_length, const Digest& digest, Compression compression, const Key* key = nullptr);

  /// Each piece is a whole number of frames.
  void add(std::string_view frames);

  /// Once all have been added.
  [[nodiscard]] std::string finish() &&;

 private:
  void append_frame(Compression compression, std::string_view packed);

  Digest digest_;
  std::optional<Cipher> cipher_;
  Compression compression_;
  std::uint32_t plain_length_;
  std::uint32_t index_ = 0;
  bool shrank_ = false;
  std::string header_;
  std::string stored_;
};

}  // namespace hither::chunk
