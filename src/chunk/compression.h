#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace hither::chunk {

/// The numbers are stored and sent.
enum class Compression : std::uint8_t { kNone = 0, kLz4 = 1, kZstd = 2, kSnappy = 3 };

std::string_view name_of(Compression compression);
std::optional<Compression> compression_named(std::string_view name);
std::optional<Compression> compression_numbered(std::uint32_t number);

}  // namespace hither::chunk
