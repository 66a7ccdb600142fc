#pragma once

#include <array>
#include <compare>
#include <cstring>
#include <functional>
#include <optional>
#include <string_view>

namespace hither::chunk {

class Key;

/// A chunk's name: the BLAKE3 of its plain bytes, keyed on an encrypted volume.
struct Digest {
  std::array<char, 32> bytes{};

  static Digest of(std::string_view plain, const Key* key = nullptr);

  /// Nothing unless there are exactly 32 bytes.
  static std::optional<Digest> from_bytes(std::string_view bytes);

  [[nodiscard]] std::string_view view() const { return {bytes.data(), bytes.size()}; }
  auto operator<=>(const Digest&) const = default;
};

}  // namespace hither::chunk

template <>
struct std::hash<hither::chunk::Digest> {
  std::size_t operator()(const hither::chunk::Digest& digest) const noexcept {
    std::size_t head = 0;
    std::memcpy(&head, digest.bytes.data(), sizeof head);
    return head;
  }
};
