#pragma once

#include <concepts>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

/// Bytes are owned as std::string and borrowed as std::string_view. Neither implies text.
namespace hither {

inline constexpr std::size_t kKiB = 1024;
inline constexpr std::size_t kMiB = 1024 * kKiB;
inline constexpr std::size_t kGiB = 1024 * kMiB;

template <std::unsigned_integral Number>
void append_big_endian(std::string& bytes, Number number) {
  for (std::size_t index = sizeof(Number); index-- > 0;) {
    bytes.push_back(static_cast<char>(number >> (8 * index)));
  }
}

/// Reads the first bytes, of which there must be enough.
template <std::unsigned_integral Number>
Number read_big_endian(std::string_view bytes) {
  std::uint64_t number = 0;
  for (std::size_t index = 0; index < sizeof(Number); ++index) {
    number = number << 8U | static_cast<unsigned char>(bytes[index]);
  }
  return static_cast<Number>(number);
}

std::string to_hex(std::string_view bytes);

/// `bytes` with control characters and backslashes escaped, so that a file name stays text in a log.
std::string printable(std::string_view bytes);

/// From the kernel's generator, so fit for secrets.
std::string random_bytes(std::size_t count);

}  // namespace hither
