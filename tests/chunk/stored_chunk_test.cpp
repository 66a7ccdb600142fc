#include "chunk/stored_chunk.h"

#include <gmock/gmock.h>

#include <limits>

#include "chunk/checksum.h"
#include "chunk/cutter.h"
#include "chunk/encoder.h"
#include "samples.h"
#include "support/expect.h"

namespace hither::chunk {
namespace {

using ::testing::HasSubstr;

constexpr std::size_t kFrame = kFrameSize;

FrameRun run_of(std::string_view plain, std::uint32_t first, std::uint32_t count) {
  return {Digest::of(plain), static_cast<std::uint32_t>(plain.size()), first, count};
}

Result<std::string> read(std::string_view stored, const FrameRun& run) {
  HITHER_ASSIGN(const StoredRange range, locate(stored.substr(0, header_length(run.plain_length)), run));
  HITHER_ASSIGN(const auto frames, decode(stored.substr(range.offset, range.length), run));
  std::string plain;
  for (const std::string& frame : frames) {
    plain += frame;
  }
  return plain;
}

/// A chunk of one frame with a good checksum, whatever else is wrong with it.
std::string forge(std::string_view plain, std::uint8_t codec, std::uint8_t encryption,
                  std::string_view payload) {
  std::string frame;
  append_big_endian(frame, codec);
  append_big_endian(frame, encryption);
  append_big_endian(frame, static_cast<std::uint32_t>(payload.size()));
  frame += payload;
  append_big_endian(frame, checksum(frame, checksum(Digest::of(plain).view(), 0)));
  std::string stored = "\x01";
  append_big_endian(stored, static_cast<std::uint32_t>(plain.size()));
  append_big_endian(stored, static_cast<std::uint32_t>(9 + frame.size()));
  return stored + frame;
}

class EveryCodec : public ::testing::TestWithParam<Compression> {
 protected:
  static std::string store(std::string_view plain) { return encode(plain, Digest::of(plain), GetParam()); }
  static bool compresses() { return GetParam() != Compression::kNone; }
};

INSTANTIATE_TEST_SUITE_P(StoredChunk, EveryCodec,
                         ::testing::Values(Compression::kNone, Compression::kLz4, Compression::kZstd,
                                           Compression::kSnappy),
                         [](const auto& test) { return std::string(name_of(test.param)); });

TEST_P(EveryCodec, IsFoundByNameAndNumber) {
  EXPECT_EQ(compression_named(name_of(GetParam())), GetParam());
  EXPECT_EQ(compression_numbered(static_cast<std::uint32_t>(GetParam())), GetParam());
}

TEST_P(EveryCodec, ChunksOfEverySizeComeBackWhole) {
  for (const std::size_t length : {1UZ, 100UZ, kFrame - 1, kFrame, kFrame + 1, kMaximumSize}) {
    for (const std::string& plain : {text(length), noise(length, 1)}) {
      const std::string stored = store(plain);
      EXPECT_EQ(must(verify(stored, Digest::of(plain))), length);
      EXPECT_TRUE(must(read(stored, run_of(plain, 0, frame_count(static_cast<std::uint32_t>(length))))) ==
                  plain);
    }
  }
}

TEST_P(EveryCodec, EncodingInPiecesGivesTheSameBytes) {
  const std::string plain = noise(3 * kFrameSize, 1) + std::string(2 * kFrameSize + 7, 'x');
  HashTree tree(static_cast<std::uint32_t>(plain.size()));
  tree.add(plain);
  Encoder encoder(plain.size(), tree.root(), tree, GetParam());
  for (std::size_t offset = 0; offset < plain.size(); offset += 2 * kFrameSize) {
    encoder.add(plain.substr(offset, 2 * kFrameSize));
  }
  EXPECT_TRUE(std::move(encoder).finish() == encode(plain, Digest::of(plain), GetParam()));
}

TEST_P(EveryCodec, EveryRunIsReadByItself) {
  const std::string plain = text(kFrame) + noise(2 * kFrame, 1) + text(kFrame + 77);
  const std::string stored = store(plain);
  for (std::uint32_t first = 0; first < 5; ++first) {
    for (std::uint32_t count = 1; first + count <= 5; ++count) {
      EXPECT_TRUE(must(read(stored, run_of(plain, first, count))) ==
                  plain.substr(first * kFrame, count * kFrame));
    }
  }
}

TEST_P(EveryCodec, IncompressibleBytesGrowOnlyByTheFraming) {
  EXPECT_EQ(store(noise(100, 1)).size(), 123);
  EXPECT_EQ(store(noise(kMiB, 1)).size(), kMiB + 5 + (16UZ * (18 + (4 * 32))));
}

TEST_P(EveryCodec, CompressionResumesStraightAfterIncompressibleFrames) {
  const std::size_t length = store(noise(5 * kFrame, 1) + text(kFrame)).size();
  EXPECT_EQ(length < (5 * kFrame) + (kFrame / 2), compresses());
}

TEST_P(EveryCodec, AnyChangedByteIsEio) {
  const std::string plain = text(500);
  const std::string stored = store(plain);
  for (std::size_t bit = 0; bit < 8 * stored.size(); ++bit) {
    std::string changed = stored;
    changed[bit / 8] = static_cast<char>(changed[bit / 8] ^ (1 << (bit % 8)));
    EXPECT_ERRNO(verify(changed, Digest::of(plain)), EIO) << bit;
    if (const auto got = read(changed, run_of(plain, 0, 1))) {
      EXPECT_EQ(*got, plain) << bit;  // A range that overshoots the chunk's end is cut back to it.
    }
  }
}

TEST_P(EveryCodec, MissingOrExtraBytesAreEio) {
  const std::string plain = text(500);
  const std::string stored = store(plain);
  const std::string frame = stored.substr(header_length(500));
  for (std::size_t length = 0; length < stored.size(); ++length) {
    EXPECT_ERRNO(verify(stored.substr(0, length), Digest::of(plain)), EIO);
    EXPECT_ERRNO(decode(frame.substr(0, length % frame.size()), run_of(plain, 0, 1)), EIO);
  }
  EXPECT_ERRNO(verify(stored + "x", Digest::of(plain)), EIO);
  EXPECT_ERRNO(decode(frame + "x", run_of(plain, 0, 1)), EIO);
}

TEST_P(EveryCodec, AForgedPayloadNeverPassesForOtherBytes) {
  const std::string plain = text(2000);
  const auto codec = static_cast<std::uint8_t>(GetParam());
  const auto payload_of = [](const std::string& stored) { return stored.substr(15, stored.size() - 23); };
  const std::string payload = payload_of(store(plain));
  ASSERT_EQ(forge(plain, codec, 0, payload), store(plain));
  for (std::size_t offset = 0; offset < payload.size(); ++offset) {
    std::string changed = payload;
    changed[offset] = static_cast<char>(~changed[offset]);
    const std::string stored = forge(plain, codec, 0, changed);
    const auto got = read(stored, run_of(plain, 0, 1));
    EXPECT_EQ(got.value_or(plain), plain) << offset;
    EXPECT_EQ(verify(stored, Digest::of(plain)).has_value(), got.has_value()) << offset;
  }
  for (const std::size_t length : {1999UZ, 2001UZ, kFrame}) {
    EXPECT_ERRNO(read(forge(plain, codec, 0, payload_of(store(text(length)))), run_of(plain, 0, 1)), EIO);
  }
}

TEST_P(EveryCodec, NoFrameOfAChunkUnderAnotherNameIsRead) {
  const std::string plain = text(kFrame) + noise(kFrame, 1) + text(100);
  std::string other = plain;
  other[kFrame] = static_cast<char>(~other[kFrame]);
  const std::string stored = encode(other, Digest::of(plain), GetParam());
  EXPECT_ERRNO(verify(stored, Digest::of(plain)), EIO);
  for (std::uint32_t index = 0; index < 3; ++index) {
    const StoredRange range = must(locate(stored, run_of(plain, index, 1)));
    EXPECT_OK(check_frames(stored.substr(range.offset, range.length), run_of(plain, index, 1)));
    EXPECT_ERRNO(read(stored, run_of(plain, index, 1)), EIO) << index;
  }
}

TEST(StoredChunk, TheLargestChunkHasTheLargestFrames) {
  const std::string plain = noise(kMaximumSize, 1);
  const std::string stored = encode(plain, Digest::of(plain), Compression::kNone);
  const auto frames =
      must(split_frames(std::string_view(stored).substr(header_length(kMaximumSize)), run_of(plain, 0, 256)));
  EXPECT_THAT(frames, ::testing::Each(::testing::SizeIs(kLargestStoredFrame)));
}

TEST(StoredChunk, TheFormatIsPinned) {
  EXPECT_EQ(to_hex(encode("hither", Digest::of("hither"), Compression::kZstd)),
            "01000000060000001d000000000006686974686572cd634f731eb73ad6");
  const std::string plain = noise((2 * kFrame) + 1, 1);
  EXPECT_EQ(to_hex(Digest::of(encode(plain, Digest::of(plain), Compression::kNone)).view()),
            "2408d8f4c262825a7141c16bc9e11f2763f414d2ee57c359497c1a1126b41872");
}

TEST(StoredChunk, AFrameIsBoundToItsChunkAndItsIndex) {
  const std::string plain(2 * kFrame, 'x');
  const std::string stored = encode(plain, Digest::of(plain), Compression::kLz4);
  const StoredRange range = must(locate(stored, run_of(plain, 0, 1)));
  const std::string frame = stored.substr(range.offset, range.length);
  EXPECT_OK(decode(frame, run_of(plain, 0, 1)));
  EXPECT_ERRNO(decode(frame, run_of(plain, 1, 1)), EIO);
  EXPECT_ERRNO(decode(frame, run_of(std::string(2 * kFrame, 'y'), 0, 1)), EIO);
}

TEST(StoredChunk, BytesUnderAnotherNameAreEio) {
  const Digest digest = Digest::of("these");
  EXPECT_ERRNO(verify(encode("those", digest, Compression::kNone), digest), EIO);
}

TEST(StoredChunk, ATableThatDisagreesWithTheFramesIsEio) {
  const std::string plain = text(2 * kFrame);
  std::string stored = encode(plain, Digest::of(plain), Compression::kLz4);
  stored[8] = static_cast<char>(stored[8] ^ 1);
  EXPECT_ERRNO(verify(stored, Digest::of(plain)), EIO);
  EXPECT_ERRNO(read(stored, run_of(plain, 1, 1)), EIO);
}

TEST(StoredChunk, AnUnknownVersionCodecOrEncryptionIsRefused) {
  for (const std::string& stored :
       {forge("a", 0, 0, "a").replace(0, 1, "\x02"), forge("a", 4, 0, "a"), forge("a", 0, 2, "a")}) {
    const auto verified = verify(stored, Digest::of("a"));
    ASSERT_FALSE(verified);
    EXPECT_THAT(verified.error().message, HasSubstr("newer release"));
    EXPECT_ERRNO(read(stored, run_of("a", 0, 1)), EIO);
  }
  EXPECT_FALSE(compression_named("gzip"));
  EXPECT_FALSE(compression_numbered(256));
}

TEST(StoredChunk, ARunOutsideTheChunkIsEinval) {
  constexpr std::uint32_t kHuge = std::numeric_limits<std::uint32_t>::max();
  const std::string plain = text(kFrame + 1);
  const Digest digest = Digest::of(plain);
  const std::string stored = encode(plain, digest, Compression::kNone);
  for (const FrameRun& run :
       {run_of(plain, 0, 0), run_of(plain, 0, 3), run_of(plain, 2, 1), run_of(plain, 1, kHuge),
        run_of(plain, kHuge, 2), FrameRun{digest, 0, 0, 1}, FrameRun{digest, kHuge, 0, 1}}) {
    EXPECT_ERRNO(locate(stored, run), EINVAL);
    EXPECT_ERRNO(decode(stored, run), EINVAL);
  }
}

}  // namespace
}  // namespace hither::chunk
