#include "net/frame_codec.h"

#include <fmt/core.h>
#include <zstd.h>

#include <memory>

namespace hither::net {
namespace {

constexpr unsigned kReply = 1;
constexpr unsigned kFailure = 2;
constexpr unsigned kCompressed = 4;
constexpr unsigned kHasPayload = 8;
constexpr unsigned kKnownFlags = kReply | kFailure | kCompressed | kHasPayload;

constexpr std::size_t kRequestIdOffset = 2;
constexpr std::size_t kReservedOffset = 10;
constexpr std::size_t kLengthOffset = 12;

constexpr std::size_t kCompressAbove = 1 * kKiB;
constexpr int kCompressionLevel = 1;

Failure malformed() { return fail(EPROTO, "the peer sent a malformed frame"); }

Failure oversized(std::size_t size, std::size_t limit) {
  return fail(EMSGSIZE, fmt::format("a frame of {} bytes is over the limit of {}", size, limit));
}

/// Skips the zeroing, a whole pass over a payload that is about to be overwritten.
std::string unwritten_bytes(std::size_t size) {
  std::string bytes;
  bytes.resize_and_overwrite(size, [size](char* /*data*/, std::size_t /*room*/) { return size; });
  return bytes;
}

/// Returns false, and leaves the message, if compression does not make it smaller.
bool compress(std::string& message) {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(),
                                                                                  ZSTD_freeCCtx);
  HITHER_CHECK(context != nullptr);
  std::string packed = unwritten_bytes(message.size() - 1);
  const std::size_t size = ZSTD_compressCCtx(context.get(), packed.data(), packed.size(), message.data(),
                                             message.size(), kCompressionLevel);
  if (ZSTD_isError(size) != 0) {
    return false;
  }
  message.assign(packed, 0, size);
  return true;
}

Result<std::string> inflate(std::string_view packed, std::size_t limit) {
  thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(ZSTD_createDCtx(),
                                                                                  ZSTD_freeDCtx);
  HITHER_CHECK(context != nullptr);
  const std::uint64_t size = ZSTD_getFrameContentSize(packed.data(), packed.size());
  if (size == ZSTD_CONTENTSIZE_ERROR || size == ZSTD_CONTENTSIZE_UNKNOWN) {
    return malformed();
  }
  if (size > limit) {
    return oversized(size, limit);
  }
  std::string message = unwritten_bytes(size);
  if (ZSTD_decompressDCtx(context.get(), message.data(), size, packed.data(), packed.size()) != size) {
    return malformed();
  }
  return message;
}

}  // namespace

Result<EncodedFrame> encode(Frame frame, std::size_t more_payload) {
  const std::size_t payload_size = frame.payload.size() + more_payload;
  if (const std::size_t size = frame.message.size() + payload_size; size > kMaximumFrameSize) {
    return oversized(size, kMaximumFrameSize);
  }
  const bool compressed = frame.message.size() > kCompressAbove && compress(frame.message);
  const bool has_payload = payload_size != 0;
  const std::size_t length = (has_payload ? sizeof(std::uint32_t) : 0) + frame.message.size() + payload_size;

  std::string head;
  head.push_back(static_cast<char>(frame.verb));
  head.push_back(static_cast<char>((frame.is_reply ? kReply : 0) | (frame.is_failure ? kFailure : 0) |
                                   (compressed ? kCompressed : 0) | (has_payload ? kHasPayload : 0)));
  append_big_endian(head, frame.request_id);
  append_big_endian(head, std::uint16_t{0});
  append_big_endian(head, static_cast<std::uint32_t>(length));
  if (has_payload) {
    append_big_endian(head, static_cast<std::uint32_t>(frame.message.size()));
  }
  return EncodedFrame{std::move(head), std::move(frame.message), std::move(frame.payload)};
}

std::span<char> FrameDecoder::space() { return current_part().subspan(filled_); }

std::span<char> FrameDecoder::current_part() {
  if (part_ == Part::kHeader) {
    return header_;
  }
  if (part_ == Part::kMessageLength) {
    return message_length_;
  }
  return part_ == Part::kMessage ? frame_.message : frame_.payload;
}

Result<std::optional<Frame>> FrameDecoder::advance(std::size_t count) {
  filled_ += count;
  while (space().empty()) {
    filled_ = 0;
    switch (part_) {
      case Part::kHeader:
        HITHER_TRY(take_header());
        break;
      case Part::kMessageLength:
        HITHER_TRY(
            make_room(read_big_endian<std::uint32_t>({message_length_.data(), message_length_.size()})));
        break;
      case Part::kMessage:
        part_ = Part::kPayload;
        break;
      case Part::kPayload:
        return take_frame();
    }
  }
  return std::nullopt;
}

Result<void> FrameDecoder::take_header() {
  const std::string_view header(header_.data(), header_.size());
  flags_ = static_cast<std::uint8_t>(header[1]);
  const std::size_t length = read_big_endian<std::uint32_t>(header.substr(kLengthOffset));
  const std::size_t prefix = (flags_ & kHasPayload) != 0 ? message_length_.size() : 0;
  if ((flags_ & ~kKnownFlags) != 0 || read_big_endian<std::uint16_t>(header.substr(kReservedOffset)) != 0 ||
      length < prefix) {
    return malformed();
  }
  body_size_ = length - prefix;
  if (body_size_ > limit_) {
    return oversized(body_size_, limit_);
  }
  frame_ = {.verb = static_cast<std::uint8_t>(header[0]),
            .is_reply = (flags_ & kReply) != 0,
            .is_failure = (flags_ & kFailure) != 0,
            .request_id = read_big_endian<std::uint64_t>(header.substr(kRequestIdOffset))};
  if (prefix == 0) {
    return make_room(body_size_);
  }
  part_ = Part::kMessageLength;
  return {};
}

Result<void> FrameDecoder::make_room(std::size_t message_size) {
  if (message_size > body_size_) {
    return malformed();
  }
  frame_.message = unwritten_bytes(message_size);
  frame_.payload = unwritten_bytes(body_size_ - message_size);
  part_ = Part::kMessage;
  return {};
}

Result<std::optional<Frame>> FrameDecoder::take_frame() {
  part_ = Part::kHeader;
  if ((flags_ & kCompressed) != 0) {
    HITHER_ASSIGN(frame_.message, inflate(frame_.message, limit_ - frame_.payload.size()));
  }
  return std::exchange(frame_, {});
}

}  // namespace hither::net
