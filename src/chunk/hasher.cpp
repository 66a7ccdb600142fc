#include "chunk/hasher.h"

#include <blake3.h>

#include <array>
#include <bit>
#include <cstdint>
#include <mutex>

#include "base/result.h"
#include "chunk/key.h"

namespace hither::chunk {

struct Hasher::State : blake3_hasher {};

void detect_processor() {
  static std::once_flag detected;
  std::call_once(detected, [] {
    blake3_hasher hasher;
    std::uint8_t byte = 0;
    blake3_hasher_init(&hasher);
    blake3_hasher_finalize(&hasher, &byte, 1);
  });
}

Hasher::Hasher(const Key* key) : state_(std::make_unique_for_overwrite<State>()) {
  detect_processor();
  if (key == nullptr) {
    blake3_hasher_init(state_.get());
  } else {
    start_keyed(key->for_names());
  }
}

Hasher::Hasher(const Secret& key) : Hasher() { start_keyed(key); }

Hasher::~Hasher() {
  if (keyed_) {
    explicit_bzero(state_.get(), sizeof(State));
  }
}

void Hasher::start_keyed(const Secret& key) {
  HITHER_CHECK(key.view().size() == BLAKE3_KEY_LEN);
  blake3_hasher_init_keyed(state_.get(), reinterpret_cast<const std::uint8_t*>(key.view().data()));
  keyed_ = true;
}

void Hasher::add(std::string_view bytes) { blake3_hasher_update(state_.get(), bytes.data(), bytes.size()); }

Digest Hasher::digest() const {
  std::array<std::uint8_t, BLAKE3_OUT_LEN> bytes{};
  blake3_hasher_finalize(state_.get(), bytes.data(), bytes.size());
  return std::bit_cast<Digest>(bytes);
}

}  // namespace hither::chunk
