#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <string>

namespace hither::chunk {

/// Incompressible and the same everywhere: the outputs of SplitMix64, big-endian.
inline std::string noise(std::size_t length, std::uint64_t seed) {
  std::string bytes(length + sizeof seed, '\0');
  char* const start = bytes.data();
  for (std::size_t offset = 0; offset < length; offset += sizeof seed) {
    seed += 0x9e3779b97f4a7c15;
    std::uint64_t word = (seed ^ (seed >> 30U)) * 0xbf58476d1ce4e5b9;
    word = (word ^ (word >> 27U)) * 0x94d049bb133111eb;
    word ^= word >> 31U;
    word = std::endian::native == std::endian::big ? word : std::byteswap(word);
    std::memcpy(start + offset, &word, sizeof word);
  }
  bytes.resize(length);
  return bytes;
}

/// Compresses to under half with every codec, and no two frames of it are alike.
inline std::string text(std::size_t length) {
  std::string bytes;
  for (std::size_t line = 0; bytes.size() < length; ++line) {
    bytes += "this is line " + std::to_string(line) + " of a file that says little\n";
  }
  bytes.resize(length);
  return bytes;
}

}  // namespace hither::chunk
