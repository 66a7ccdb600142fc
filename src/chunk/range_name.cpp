#include "chunk/range_name.h"

#include "chunk/checksum.h"

namespace hither::chunk {

std::optional<RangeName> RangeName::in(const Digest& digest) {
  const auto number = [&](std::size_t place) {
    return read_big_endian<std::uint64_t>(digest.view().substr(place * sizeof(std::uint64_t)));
  };
  const RangeName name{.inode = number(1), .version = number(2), .index = number(3)};
  return name.digest() == digest ? std::optional(name) : std::nullopt;
}

Digest RangeName::digest() const {
  std::string numbers;
  for (const std::uint64_t number : {inode, version, index}) {
    append_big_endian(numbers, number);
  }
  // The checksum leads, because tables spread digests by their first bytes.
  std::string bytes;
  append_big_endian(bytes, checksum(numbers, 0));
  return Digest::from_bytes(bytes + numbers).value_or(Digest());
}

}  // namespace hither::chunk
