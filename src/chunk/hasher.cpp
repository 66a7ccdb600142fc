#include "chunk/hasher.h"

#include <array>
#include <bit>
#include <cstdint>
#include <mutex>

namespace hither::chunk {

Hasher::Hasher() {
  // BLAKE3 1.3 detects the processor on first use and stores the answer with no synchronisation.
  static std::once_flag detected;
  std::call_once(detected, [this] {
    blake3_hasher_init(&state_);
    static_cast<void>(digest());
  });
  blake3_hasher_init(&state_);
}

void Hasher::add(std::string_view bytes) { blake3_hasher_update(&state_, bytes.data(), bytes.size()); }

Digest Hasher::digest() const {
  std::array<std::uint8_t, BLAKE3_OUT_LEN> bytes{};
  blake3_hasher_finalize(&state_, bytes.data(), bytes.size());
  return std::bit_cast<Digest>(bytes);
}

}  // namespace hither::chunk
