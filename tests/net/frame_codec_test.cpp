#include "net/frame_codec.h"

#include <gtest/gtest.h>

#include <vector>

#include "support/expect.h"

namespace hither::net {
namespace {

std::string bytes_of(Frame frame) {
  const EncodedFrame parts = must(encode(std::move(frame)));
  return parts[0] + parts[1] + parts[2];
}

Result<std::vector<Frame>> decode(std::string_view bytes, std::size_t limit = kMaximumFrameSize,
                                  std::size_t step = kMaximumFrameSize) {
  FrameDecoder decoder(limit);
  std::vector<Frame> frames;
  while (!bytes.empty()) {
    const std::span<char> space = decoder.space();
    const std::size_t count = bytes.copy(space.data(), std::min(space.size(), step));
    bytes.remove_prefix(count);
    HITHER_ASSIGN(std::optional<Frame> frame, decoder.advance(count));
    if (frame) {
      frames.push_back(*std::move(frame));
    }
  }
  return frames;
}

TEST(FrameCodec, LaysBytesOutAsDocumented) {
  EXPECT_EQ(
      to_hex(bytes_of({.verb = 12, .is_reply = true, .request_id = 0x0102, .message = "m", .payload = "pp"})),
      "0c09"
      "0000000000000102"
      "0000"
      "00000007"
      "00000001"
      "6d7070");
}

TEST(FrameCodec, KeepsEveryFieldHoweverTheBytesAreCut) {
  const std::vector<Frame> frames{{},
                                  {.verb = 255, .is_reply = true, .is_failure = true, .request_id = ~0ULL},
                                  {.message = "only a message"},
                                  {.payload = "only a payload"},
                                  {.message = std::string(5000, 'm'), .payload = random_bytes(5000)},
                                  {.message = random_bytes(5000)}};
  std::string bytes;
  for (const Frame& frame : frames) {
    bytes += bytes_of(frame);
  }
  const auto fields = [](const Frame& frame) {
    return std::tie(frame.verb, frame.is_reply, frame.is_failure, frame.request_id, frame.message,
                    frame.payload);
  };
  for (const std::size_t step : {1UL, 7UL, kMiB}) {
    EXPECT_TRUE(std::ranges::equal(must(decode(bytes, kMaximumFrameSize, step)), frames, {}, fields, fields));
  }
}

TEST(FrameCodec, CompressesLargeMessagesButNoPayloads) {
  EXPECT_EQ(bytes_of({.message = std::string(1000, 'a')}).size(), kFrameHeaderSize + 1000);
  EXPECT_LT(bytes_of({.message = std::string(100'000, 'a')}).size(), 100U);
  EXPECT_EQ(bytes_of({.message = random_bytes(2000)}).size(), kFrameHeaderSize + 2000);
  EXPECT_GT(bytes_of({.payload = std::string(100'000, 'a')}).size(), 100'000U);
}

TEST(FrameCodec, LimitCoversMessageAndPayloadTogether) {
  const std::string bytes = bytes_of({.message = std::string(60, 'm'), .payload = std::string(40, 'p')});
  EXPECT_OK(decode(bytes, 100));
  EXPECT_ERRNO(decode(bytes.substr(0, kFrameHeaderSize), 99), EMSGSIZE);
  EXPECT_ERRNO(encode({.message = "m", .payload = std::string(kMaximumFrameSize, 'p')}), EMSGSIZE);
}

TEST(FrameCodec, LimitCoversTheInflatedMessage) {
  const std::string bytes = bytes_of({.message = std::string(9000, 'm'), .payload = std::string(1000, 'p')});
  EXPECT_OK(decode(bytes, 10'000));
  EXPECT_ERRNO(decode(bytes, 9999), EMSGSIZE);
}

TEST(FrameCodec, RefusesMalformedFrames) {
  const auto with_byte = [](std::size_t offset, char value) {
    std::string bytes = bytes_of({.message = "message", .payload = "payload"});
    bytes[offset] = value;
    return decode(bytes);
  };
  EXPECT_ERRNO(with_byte(1, 0x18), EPROTO) << "an unknown flag";
  EXPECT_ERRNO(with_byte(1, 0x0c), EPROTO) << "marked as compressed, but not";
  EXPECT_ERRNO(with_byte(11, 1), EPROTO) << "a reserved bit";
  EXPECT_ERRNO(with_byte(15, 3), EPROTO) << "no room for the message's length";
  EXPECT_ERRNO(with_byte(19, 15), EPROTO) << "a message longer than the frame";
}

}  // namespace
}  // namespace hither::net
