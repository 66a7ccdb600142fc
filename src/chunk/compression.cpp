#include "chunk/compression.h"

#include <array>

namespace hither::chunk {
namespace {

constexpr std::array<std::string_view, 4> kNames = {"none", "lz4", "zstd", "snappy"};

}  // namespace

std::string_view name_of(Compression compression) { return kNames.at(static_cast<std::size_t>(compression)); }

std::optional<Compression> compression_named(std::string_view name) {
  for (std::size_t number = 0; number < kNames.size(); ++number) {
    if (kNames[number] == name) {
      return static_cast<Compression>(number);
    }
  }
  return std::nullopt;
}

std::optional<Compression> compression_numbered(std::uint32_t number) {
  return number < kNames.size() ? std::optional(static_cast<Compression>(number)) : std::nullopt;
}

}  // namespace hither::chunk
