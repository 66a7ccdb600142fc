#pragma once

#include <blake3.h>

#include <string_view>

#include "chunk/digest.h"

namespace hither::chunk {

/// The Digest of bytes that come in pieces. Private to this folder.
class Hasher {
 public:
  Hasher();

  void add(std::string_view bytes);
  [[nodiscard]] Digest digest() const;

 private:
  blake3_hasher state_{};
};

}  // namespace hither::chunk
