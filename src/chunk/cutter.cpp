#include "chunk/cutter.h"

#include <algorithm>
#include <array>
#include <cstdint>

#include "chunk/gear.h"

// The hash is `hash = 2 * hash + gear[byte]`, and a chunk ends before the first byte that leaves the masked
// bits zero. No mask uses the top 16 bits, so the hash may be kept shifted left by a few: one shift then
// serves a stride of bytes, each of which costs only an add and a test.
namespace hither::chunk {
namespace {

constexpr std::uint64_t kStrictMask = 0x0000d93777537000;  // 23 bits, up to the average size.
constexpr std::uint64_t kLooseMask = 0x0000d91767537000;   // 21 bits, beyond it.
constexpr std::size_t kStride = 8;

constexpr auto kShiftedGear = [] {
  std::array<std::array<std::uint64_t, kGear.size()>, kStride> tables{};
  for (std::size_t step = 0; step < kStride; ++step) {
    for (std::size_t byte = 0; byte < kGear.size(); ++byte) {
      tables[step][byte] = kGear[byte] << (kStride - 1 - step);
    }
  }
  return tables;
}();

/// Rolls `rolling` over `bytes` from `position` on, until a cut.
template <std::uint64_t Mask>
std::optional<std::size_t> roll(std::string_view bytes, std::size_t position, std::uint64_t& rolling) {
  std::uint64_t hash = rolling;
  for (; position + kStride <= bytes.size(); position += kStride) {
    hash <<= kStride;
#pragma GCC unroll 8
    for (std::size_t step = 0; step < kStride; ++step) {
      hash += kShiftedGear[step][static_cast<unsigned char>(bytes[position + step])];
      if ((hash & (Mask << (kStride - 1 - step))) == 0) [[unlikely]] {
        return position + step;
      }
    }
  }
  for (; position < bytes.size(); ++position) {
    hash = (hash << 1U) + kGear[static_cast<unsigned char>(bytes[position])];
    if ((hash & Mask) == 0) {
      return position;
    }
  }
  rolling = hash;
  return std::nullopt;
}

}  // namespace

std::optional<std::size_t> Cutter::add(std::string_view piece) {
  // FastCDC 2020 takes bytes in pairs, so it never looks at an odd last one.
  piece = piece.substr(0, std::min(piece.size() - (piece.size() % 2), kMaximumSize - length_));
  const std::size_t strict = kAverageSize - std::min(length_, kAverageSize);
  auto cut = roll<kStrictMask>(piece.substr(0, strict), 0, hash_);
  if (!cut) {
    cut = roll<kLooseMask>(piece, strict, hash_);
  }
  length_ += cut.value_or(piece.size());
  return cut || length_ == kMaximumSize ? std::optional(length_) : std::nullopt;
}

}  // namespace hither::chunk
