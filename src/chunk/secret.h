#pragma once

#include <cstring>
#include <span>
#include <string_view>
#include <vector>

namespace hither::chunk {

inline void wipe(std::span<char> bytes) {
  if (!bytes.empty()) {
    explicit_bzero(bytes.data(), bytes.size());
  }
}

/// A key or a passphrase. Its bytes never move in memory, and are wiped when it goes.
class Secret {
 public:
  Secret() = default;
  explicit Secret(std::size_t size) : bytes_(size) {}
  explicit Secret(std::string_view bytes) : bytes_(bytes.begin(), bytes.end()) {}
  Secret(const Secret&) = default;
  Secret(Secret&&) noexcept = default;
  Secret& operator=(Secret other) noexcept {
    bytes_.swap(other.bytes_);
    return *this;
  }
  ~Secret() { wipe(bytes_); }

  /// Wipes the original.
  static Secret take(std::span<char> bytes) {
    Secret secret(std::string_view(bytes.data(), bytes.size()));
    wipe(bytes);
    return secret;
  }

  [[nodiscard]] std::string_view view() const { return {bytes_.data(), bytes_.size()}; }
  [[nodiscard]] std::span<char> room() { return bytes_; }

 private:
  std::vector<char> bytes_;
};

}  // namespace hither::chunk
