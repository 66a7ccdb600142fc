#include "chunk/digest.h"

#include <gtest/gtest.h>

#include <map>

#include "base/bytes.h"
#include "chunk/checksum.h"

namespace hither::chunk {
namespace {

// From BLAKE3's reference implementation, on the input of its test vectors. The longer ones reach the
// widest SIMD code.
TEST(Digest, MatchesKnownVectors) {
  const std::map<std::size_t, std::string_view> vectors = {
      {0, "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"},
      {1, "2d3adedff11b61f14c886e35afa036736dcd87a74d27b5c1510225d0f592e213"},
      {1023, "10108970eeda3eb932baac1428c7a2163b0e924c9a9e25b35bba72b28f70bd11"},
      {1024, "42214739f095a406f3fc83deb889744ac00df831c10daa55189b5d121c855af7"},
      {1025, "d00278ae47eb27b34faecf67b4fe263f82d5412916c1ffd97c8cb7fb814b8444"},
      {8193, "bab6c09cb8ce8cf459261398d2e7aef35700bf488116ceb94a36d0f5f1b7bc3b"},
      {31744, "62b6960e1a44bcc1eb1a611a8d6235b6b4b78f32e7abc4fb4c6cdcce94895c47"},
      {102400, "bc3e3d41a1146b069abffad3c0d44860cf664390afce4d9661f7902e7943e085"},
  };
  for (const auto& [length, expected] : vectors) {
    std::string input;
    while (input.size() < length) {
      input.push_back(static_cast<char>(input.size() % 251));
    }
    EXPECT_EQ(to_hex(Digest::of(input).view()), expected) << length;
  }
}

TEST(Digest, IsMadeFromExactly32Bytes) {
  const Digest digest = Digest::of("hither");
  EXPECT_EQ(Digest::from_bytes(digest.view()), digest);
  EXPECT_FALSE(Digest::from_bytes(std::string(31, 'x')));
  EXPECT_FALSE(Digest::from_bytes(std::string(33, 'x')));
}

TEST(Checksum, IsSeededXxh3) {
  EXPECT_EQ(checksum({}, 0), 0x2d06800538d394c2);
  EXPECT_NE(checksum("hither", 0), checksum("hither", 1));
}

}  // namespace
}  // namespace hither::chunk
