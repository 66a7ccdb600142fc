#include "bench/content.h"

#include <algorithm>
#include <cstring>

#include "base/bytes.h"
#include "base/result.h"

namespace hither::bench {
namespace {

/// SplitMix64.
std::uint64_t random_word(std::uint64_t seed, std::uint64_t index) {
  std::uint64_t word = seed + index * 0x9e3779b97f4a7c15;
  word = (word ^ (word >> 30U)) * 0xbf58476d1ce4e5b9;
  word = (word ^ (word >> 27U)) * 0x94d049bb133111eb;
  return word ^ (word >> 31U);
}

}  // namespace

Content::Content() : seed_(read_big_endian<std::uint64_t>(random_bytes(sizeof seed_))) {}

void Content::fill(std::uint64_t offset, std::span<char> into) const {
  constexpr std::size_t kWord = sizeof(std::uint64_t);
  HITHER_CHECK(offset % kWord == 0);
  std::uint64_t index = offset / kWord;
  for (; into.size() >= kWord; into = into.subspan(kWord)) {
    const std::uint64_t word = random_word(seed_, index++);
    std::memcpy(into.data(), &word, kWord);
  }
  const std::uint64_t last = random_word(seed_, index);
  std::copy_n(reinterpret_cast<const char*>(&last), into.size(), into.begin());
}

std::string Content::at(std::uint64_t offset, std::size_t size) const {
  std::string bytes(size, '\0');
  fill(offset, bytes);
  return bytes;
}

bool Content::matches(std::uint64_t offset, std::string_view bytes) const {
  return bytes == at(offset, bytes.size());
}

}  // namespace hither::bench
