#pragma once

#include <memory>
#include <string_view>

#include "chunk/digest.h"

namespace hither::chunk {

class Secret;

/// Comes before any use of BLAKE3's code, which in 1.3 stores what it detects with no synchronisation.
void detect_processor();

/// The Digest of bytes that come in pieces.
class Hasher {
 public:
  /// With a key, it names the chunks of that volume.
  explicit Hasher(const Key* key = nullptr);

  /// Keyed by 32 bytes.
  explicit Hasher(const Secret& key);

  Hasher(const Hasher&) = delete;
  Hasher& operator=(const Hasher&) = delete;
  ~Hasher();

  void add(std::string_view bytes);
  [[nodiscard]] Digest digest() const;

 private:
  struct State;

  void start_keyed(const Secret& key);

  std::unique_ptr<State> state_;
  bool keyed_ = false;
};

}  // namespace hither::chunk
