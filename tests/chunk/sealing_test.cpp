#include <gmock/gmock.h>

#include <set>

#include "chunk/checksum.h"
#include "chunk/cipher.h"
#include "chunk/key_wrap.h"
#include "chunk/stored_chunk.h"
#include "samples.h"
#include "support/expect.h"

namespace hither::chunk {
namespace {

constexpr std::size_t kFrame = kFrameSize;
constexpr std::size_t kFrameHead = 6;
constexpr std::size_t kChecksumSize = 8;
constexpr WrapCost kCheap{.memory_kib = 64, .passes = 1, .lanes = 1};

std::string from_hex(std::string_view hex) {
  std::string bytes;
  for (std::size_t offset = 0; offset < hex.size(); offset += 2) {
    bytes += static_cast<char>(std::stoi(std::string(hex.substr(offset, 2)), nullptr, 16));
  }
  return bytes;
}

/// The frame with a checksum that suits that place, as anyone can make it.
std::string rechecked(std::string frame, const FrameRun& run) {
  frame.resize(frame.size() - kChecksumSize);
  append_big_endian(frame, checksum(frame, checksum(run.digest.view(), run.first)));
  return frame;
}

class Sealing : public ::testing::TestWithParam<Compression> {
 protected:
  [[nodiscard]] FrameRun run_of(std::string_view plain, std::uint32_t first = 0,
                                std::uint32_t count = 1) const {
    return {Digest::of(plain, &key_), static_cast<std::uint32_t>(plain.size()), first, count};
  }
  [[nodiscard]] std::string store(std::string_view plain) const {
    return encode(plain, Digest::of(plain, &key_), GetParam(), &key_);
  }
  [[nodiscard]] std::string frame_of(std::string_view plain, std::uint32_t index = 0) const {
    const std::string stored = store(plain);
    const StoredRange range = must(locate(stored, run_of(plain, index)));
    return stored.substr(range.offset, range.length);
  }

  const Key key_ = Key::generate();
};

INSTANTIATE_TEST_SUITE_P(Codecs, Sealing,
                         ::testing::Values(Compression::kNone, Compression::kLz4, Compression::kZstd,
                                           Compression::kSnappy),
                         [](const auto& test) { return std::string(name_of(test.param)); });

TEST_P(Sealing, ChunksComeBackWholeAndAreCheckedWithoutTheKey) {
  for (const std::size_t length : {1UZ, 100UZ, kFrame - 1, kFrame, kFrame + 1, 5 * kFrame}) {
    for (const std::string& plain : {text(length), noise(length, 1)}) {
      const std::string stored = store(plain);
      const FrameRun all = run_of(plain, 0, frame_count(static_cast<std::uint32_t>(length)));
      const std::string frames = stored.substr(must(locate(stored, all)).offset);
      EXPECT_EQ(must(verify_sealed(stored, all.digest)), length);
      EXPECT_EQ(must(split_frames(frames, all)).size(), all.count);
      std::string joined;
      for (const std::string& frame : must(decode(frames, all, &key_))) {
        joined += frame;
      }
      EXPECT_TRUE(joined == plain);
    }
  }
}

TEST_P(Sealing, FramesAreCompressedFirstAndShowNothing) {
  const std::string stored = store(text(kFrame));
  EXPECT_EQ(stored.size() < kFrame / 2, GetParam() != Compression::kNone);
  EXPECT_FALSE(stored.contains("line"));
  EXPECT_EQ(frame_of(noise(kFrame, 1)).size(), kFrame + 42);
}

TEST_P(Sealing, NoNonceComesTwiceAndFramesOfTwoCopiesMix) {
  const std::string plain(2 * kFrame, 'x');
  std::set<std::string> nonces;
  for (const std::uint32_t index : {0U, 0U, 1U, 1U}) {
    EXPECT_TRUE(nonces.insert(frame_of(plain, index).substr(kFrameHead, Cipher::kNonceSize)).second);
  }
  EXPECT_OK(decode(frame_of(plain, 0) + frame_of(plain, 1), run_of(plain, 0, 2), &key_));
}

TEST_P(Sealing, AnyChangedByteIsEioEvenWithAGoodChecksum) {
  const std::string plain = text(500);
  const std::string frame = frame_of(plain);
  ASSERT_EQ(rechecked(frame, run_of(plain)), frame);
  for (std::size_t bit = 0; bit < 8 * (frame.size() - kChecksumSize); ++bit) {
    std::string changed = frame;
    changed[bit / 8] = static_cast<char>(changed[bit / 8] ^ (1 << (bit % 8)));
    EXPECT_ERRNO(decode(rechecked(changed, run_of(plain)), run_of(plain), &key_), EIO) << bit;
  }
}

TEST_P(Sealing, AFrameIsGoodInOnePlaceOnly) {
  const std::string plain(2 * kFrame, 'x');
  const std::string frame = frame_of(plain);
  FrameRun cut_short = run_of(plain);
  cut_short.plain_length = kFrameSize;
  for (const FrameRun& elsewhere : {run_of(plain, 1), run_of(std::string(2 * kFrame, 'y')), cut_short}) {
    EXPECT_OK(check_frames(rechecked(frame, elsewhere), elsewhere));
    EXPECT_ERRNO(decode(rechecked(frame, elsewhere), elsewhere, &key_), EIO);
  }
}

TEST_P(Sealing, AShortenedPayloadIsEio) {
  const std::string plain = text(500);
  const std::string frame = frame_of(plain);
  for (std::uint32_t length = 0; length < frame.size() - kFrameHead - kChecksumSize; ++length) {
    std::string shorter = frame.substr(0, 2);
    append_big_endian(shorter, length);
    shorter += frame.substr(kFrameHead, length + kChecksumSize);
    EXPECT_ERRNO(decode(rechecked(shorter, run_of(plain)), run_of(plain), &key_), EIO) << length;
  }
}

TEST_P(Sealing, NeitherKindOfChunkPassesForTheOther) {
  const std::string plain = text(500);
  const FrameRun run = run_of(plain);
  const Key other = Key::generate();
  EXPECT_NE(run.digest, Digest::of(plain));
  EXPECT_NE(run.digest, Digest::of(plain, &other));
  EXPECT_ERRNO(decode(frame_of(plain), run, &other), EIO);
  EXPECT_ERRNO(decode(frame_of(plain), run), EIO);
  EXPECT_ERRNO(verify(store(plain), run.digest), EIO);

  const std::string unsealed = encode(plain, run.digest, GetParam());
  EXPECT_ERRNO(decode(unsealed.substr(header_length(run.plain_length)), run, &key_), EIO);
  EXPECT_ERRNO(verify_sealed(unsealed, run.digest), EIO);
}

// The vectors were worked out from docs/formats/chunks.md by a separate program.
TEST(VolumeKey, TheFormatsArePinned) {
  const Key key =
      must(unwrap_key(from_hex("01000000400000000200000002000102030405060708090a0b0c0d0e0f"
                               "000102030405060708090a0b2705b5af725afd8418916345a15eb0486fbafd889f040b58"
                               "f7db31deedec80c68b1c3db99def8105c6e19f5ac08302cb"),
                      Secret("open sesame")));
  EXPECT_EQ(to_hex(key.root().view()), "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f");
  EXPECT_EQ(to_hex(key.fingerprint().view()),
            "612ab15a56bd6fb4ee8342d0334e0f914789ca314707a38cb8d760599113c38f");
  EXPECT_EQ(to_hex(key.disguise("hash").view()),
            "9db8b8fed30d50f98386c4fef4a504b340dd625696ffa7e03fa1e60ffb1f782f");
  const Digest digest = Digest::of("hither", &key);
  EXPECT_EQ(to_hex(digest.view()), "0919947b243e68830a95175e639dcf5e6c7767c709f91d256b3d323cbffd1c5c");
  const std::string frame = from_hex(
      "000100000022000102030405060708090a0b5eb2118dce84982b8caa27ef62cba4f3f32debd82c18"
      "533f5c06233ccf1f");
  EXPECT_THAT(must(decode(frame, {digest, 6, 0, 1}, &key)), ::testing::ElementsAre("hither"));
}

TEST(VolumeKey, OnlyItsPassphraseUnwrapsIt) {
  const Key key = Key::generate();
  const std::string wrapped = must(wrap_key(key, Secret("right"), kCheap));
  EXPECT_FALSE(wrapped.contains(key.root().view()));
  EXPECT_NE(wrapped, must(wrap_key(key, Secret("right"), kCheap)));
  EXPECT_EQ(must(unwrap_key(wrapped, Secret("right"))).root().view(), key.root().view());
  EXPECT_ERRNO(unwrap_key(wrapped, Secret("wrong")), EKEYREJECTED);
  EXPECT_ERRNO(wrap_key(key, Secret(), kCheap), EINVAL);
}

TEST(VolumeKey, AChangedWrappingNeverOpens) {
  const std::string wrapped = must(wrap_key(Key::generate(), Secret("right"), kCheap));
  for (std::size_t offset = 0; offset < wrapped.size(); ++offset) {
    std::string changed = wrapped;
    changed[offset] = static_cast<char>(changed[offset] ^ 0x20);
    EXPECT_FALSE(unwrap_key(changed, Secret("right"))) << offset;
    EXPECT_ERRNO(unwrap_key(wrapped.substr(0, offset), Secret("right")), EBADMSG);
  }
}

TEST(VolumeKey, ACostOutOfBoundsIsRefusedBeforeItIsPaid) {
  const std::string wrapped = must(wrap_key(Key::generate(), Secret("right"), kCheap));
  for (const std::size_t field : {1UZ, 5UZ, 9UZ}) {
    for (const char fill : {'\0', '\xff'}) {
      EXPECT_ERRNO(unwrap_key(std::string(wrapped).replace(field, 4, 4, fill), Secret("right")), EBADMSG);
    }
  }
}

}  // namespace
}  // namespace hither::chunk
