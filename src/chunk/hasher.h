#pragma once

#include <memory>
#include <string_view>

#include "chunk/digest.h"

namespace hither::chunk {

/// The Digest of bytes that come in pieces.
class Hasher {
 public:
  Hasher();
  Hasher(const Hasher&) = delete;
  Hasher& operator=(const Hasher&) = delete;
  ~Hasher();

  void add(std::string_view bytes);
  [[nodiscard]] Digest digest() const;

 private:
  struct State;

  std::unique_ptr<State> state_;
};

}  // namespace hither::chunk
