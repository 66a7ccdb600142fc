#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "chunk/digest.h"
#include "chunk/secret.h"

namespace hither::chunk {

/// The number of the one scheme, in frames and in a volume's record. 0 is no encryption.
inline constexpr std::uint8_t kEncryptionScheme = 1;

/// The key of an encrypted volume, and what is derived from it. See docs/formats/chunks.md. Thread-safe.
class Key {
 public:
  static constexpr std::size_t kSize = 32;

  static Key generate();

  /// From kSize bytes.
  explicit Key(Secret root);

  [[nodiscard]] const Secret& root() const { return root_; }

  /// Keys the BLAKE3 that names chunks.
  [[nodiscard]] const Secret& for_names() const { return for_names_; }

  /// Seals the frames of one chunk only, so that no AES key is used for long.
  [[nodiscard]] Secret for_chunk(const Digest& digest) const;

  /// Stands in for a hash of content, which would let the server confirm a guess.
  [[nodiscard]] Digest disguise(std::string_view hash) const;

  /// Never leaves this machine. It keeps the volume's chunks apart from others' in a shared cache.
  [[nodiscard]] Digest cache_mask() const;

  /// Shows the server that this client has the key, and gives nothing of it away.
  [[nodiscard]] std::string proof() const;

  /// Tells keys apart. Public.
  [[nodiscard]] Digest fingerprint() const { return Digest::of(proof()); }

 private:
  Secret root_;
  Secret for_names_;
  Secret for_frames_;
};

}  // namespace hither::chunk
