#include "base/bytes.h"

#include <gtest/gtest.h>

namespace hither {
namespace {

using namespace std::string_literals;

TEST(BigEndian, PutsTheHighByteFirstAndReadsItBack) {
  std::string bytes;
  append_big_endian(bytes, std::uint8_t{0xff});
  append_big_endian(bytes, std::uint16_t{0x0080});
  append_big_endian(bytes, std::uint64_t{0xf102030405060788});
  EXPECT_EQ(to_hex(bytes), "ff0080f102030405060788");
  EXPECT_EQ(read_big_endian<std::uint8_t>(bytes), 0xffU);
  EXPECT_EQ(read_big_endian<std::uint16_t>(bytes.substr(1)), 0x0080U);
  EXPECT_EQ(read_big_endian<std::uint64_t>(bytes.substr(3)), 0xf102030405060788U);
}

TEST(Printable, EscapesControlCharactersAndBackslashesOnly) {
  EXPECT_EQ(printable("a\n\0\x7f\\ é"s), R"(a\x0a\x00\x7f\x5c é)");
}

TEST(RandomBytes, FillsTheWholeLengthAfresh) {
  EXPECT_EQ(random_bytes(0), "");
  const std::string first = random_bytes(kMiB);
  ASSERT_EQ(first.size(), kMiB);
  EXPECT_NE(first.substr(kMiB - 16), random_bytes(kMiB).substr(kMiB - 16));
}

}  // namespace
}  // namespace hither
