#include "server/chunked/cursor.h"

#include <fmt/core.h>

#include <array>
#include <charconv>

#include "base/bytes.h"

namespace hither::server {

Result<Cursor> Cursor::parse(std::string_view text) {
  std::array<std::uint64_t, 5> numbers{};
  std::string_view rest = text;
  for (std::uint64_t& number : numbers) {
    const std::string_view digits = rest.substr(0, rest.find('-'));
    rest.remove_prefix(std::min(digits.size() + 1, rest.size()));
    std::from_chars(digits.begin(), digits.end(), number, 16);
  }
  const Cursor cursor{numbers[0], InodeId{numbers[1]}, numbers[2], numbers[3], numbers[4]};
  if (cursor.text() != text) {
    return fail(EINVAL, fmt::format("'{}' is not a cursor; give one that a watch has printed",
                                    printable(text.substr(0, 100))));
  }
  return cursor;
}

std::string Cursor::text() const {
  return fmt::format("{:x}-{:x}-{:x}-{:x}-{:x}", history_id, raw(folder), version, part, index);
}

Failure cursor_has_expired() {
  return fail(
      ESTALE,
      "the cursor has expired, because the volume no longer has all the changes since; watch with no cursor, "
      "and then read the folder afresh");
}

}  // namespace hither::server
