// A segment of a journal, as an adopter reads it.

#include <fcntl.h>

#include "base/bytes.h"
#include "chunk/checksum.h"
#include "client/journal.h"
#include "fuzz/target.h"
#include "support/temp_folder.h"

namespace hither::fuzz {
namespace {

constexpr const char* kSegment = "/0000000000000001.log";

/// So that a changed record is still read, and those after it.
std::string with_checksums(std::string segment) {
  constexpr std::size_t kSaltOffset = 12;
  constexpr std::size_t kFramingSize = 16;
  for (std::size_t offset = kSaltOffset + 8; offset + kFramingSize <= segment.size();) {
    const std::string_view rest = std::string_view(segment).substr(offset);
    const std::string_view record = rest.substr(kFramingSize, read_big_endian<std::uint32_t>(rest));
    const std::string_view data =
        rest.substr(kFramingSize + record.size(), read_big_endian<std::uint32_t>(rest.substr(4)));
    const std::uint64_t seed = read_big_endian<std::uint64_t>(segment.substr(kSaltOffset, 8)) + 1 + offset;
    std::string sum;
    append_big_endian(
        sum, chunk::checksum(data, chunk::checksum(record, chunk::checksum(rest.substr(0, 8), seed))));
    segment.replace(offset + 8, sum.size(), sum);
    offset += kFramingSize + record.size() + data.size();
  }
  return segment;
}

/// Returns how many records it holds.
std::size_t replay(std::string_view segment) {
  static const TempFolder folder;
  HITHER_CHECK(write_at(open_file(folder.path() + kSegment, O_WRONLY | O_CREAT | O_TRUNC).value(), 0, segment)
                   .has_value());
  std::vector<std::pair<std::uint64_t, std::uint32_t>> visited;
  const auto journal = client::Journal::adopt(
      folder.path(), [&](std::string_view record, std::uint64_t position, std::uint32_t length) {
        HITHER_CHECK(segment.substr(0, position - 1).ends_with(record));
        visited.emplace_back(position, length);
        return Result<void>();
      });
  HITHER_CHECK(journal || (journal.error().code == ENOTSUP && visited.empty()));
  for (const auto& [position, length] : visited) {
    const client::Journal::Place place = (*journal)->locate(position);
    std::string data(length, '\0');
    HITHER_CHECK(read_at(*place.file, place.offset, data) && data == segment.substr(position - 1, length));
  }
  return visited.size();
}

bool run(std::string_view input) {
  const std::size_t records = replay(input);
  HITHER_CHECK(replay(with_checksums(std::string(input))) >= records);
  return records != 0;
}

}  // namespace

Target journal() {
  const TempFolder folder;
  const auto written = client::Journal::create(folder.path("journal")).value();
  for (const char* data : {"", "some bytes", "more"}) {
    HITHER_CHECK(written->append("a record", data).has_value());
  }
  return {run, {read_file(folder.path("journal") + kSegment).value()}};
}

}  // namespace hither::fuzz
