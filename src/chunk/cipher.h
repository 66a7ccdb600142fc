#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "chunk/secret.h"

struct evp_cipher_ctx_st;

namespace hither::chunk {

/// AES-256-GCM under one key. A sealed message is a random nonce, the ciphertext and the tag. Not
/// thread-safe.
class Cipher {
 public:
  static constexpr std::uint32_t kNonceSize = 12;
  static constexpr std::uint32_t kTagSize = 16;
  static constexpr std::uint32_t kOverhead = kNonceSize + kTagSize;

  /// From 32 bytes.
  explicit Cipher(const Secret& key);

  /// Appends to `out`. The `context` is authenticated, and not stored.
  void seal(std::string_view plain, std::string_view context, std::string& out);

  /// Whether `sealed`, which is untrusted, is genuine and exactly fills `plain`. If not, `plain` is wiped.
  [[nodiscard]] bool open(std::string_view sealed, std::string_view context, std::span<char> plain);

 private:
  enum class Direction : std::uint8_t { kOpen = 0, kSeal = 1 };

  void run(Direction direction, std::string_view nonce, std::string_view context, std::string_view from,
           char* into);
  [[nodiscard]] bool finish();

  std::unique_ptr<evp_cipher_ctx_st, void (*)(evp_cipher_ctx_st*)> state_;
};

}  // namespace hither::chunk
