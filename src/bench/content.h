#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace hither::bench {

/// An endless row of bytes that neither compresses nor repeats, and can be made again at any offset.
class Content {
 public:
  /// Unlike any other, so that no store has met it before.
  Content();

  /// `offset` is a multiple of 8.
  void fill(std::uint64_t offset, std::span<char> into) const;
  [[nodiscard]] std::string at(std::uint64_t offset, std::size_t size) const;
  [[nodiscard]] bool matches(std::uint64_t offset, std::string_view bytes) const;

 private:
  std::uint64_t seed_;
};

}  // namespace hither::bench
