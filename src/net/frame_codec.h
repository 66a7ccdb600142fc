#pragma once

#include <array>
#include <optional>
#include <span>
#include <string>

#include "base/result.h"
#include "net/frame.h"

/// Between frames and bytes. See docs/protocol/frames.md.
namespace hither::net {

inline constexpr std::size_t kFrameHeaderSize = 16;

/// A frame's bytes are these parts end to end. They stay apart so that the payload is never copied.
using EncodedFrame = std::array<std::string, 3>;

/// The caller sends `more_payload` bytes after these. EMSGSIZE if that makes more than kMaximumFrameSize.
Result<EncodedFrame> encode(Frame frame, std::size_t more_payload = 0);

/// Has a stream's bytes read straight into the frames that they belong to. Not thread-safe.
class FrameDecoder {
 public:
  /// `limit` bounds message and payload together, before and after inflation.
  explicit FrameDecoder(std::size_t limit) : limit_(limit) {}

  /// Where the next bytes go. Never empty.
  [[nodiscard]] std::span<char> space();

  /// Notes that `count` bytes were put at the start of space(), and returns the frame if that completes
  /// one. After EMSGSIZE or EPROTO the decoder is of no more use.
  Result<std::optional<Frame>> advance(std::size_t count);

 private:
  enum class Part : std::uint8_t { kHeader, kMessageLength, kMessage, kPayload };

  [[nodiscard]] std::span<char> current_part();
  Result<void> take_header();
  Result<void> make_room(std::size_t message_size);
  Result<std::optional<Frame>> take_frame();

  std::size_t limit_;
  Part part_ = Part::kHeader;
  std::size_t filled_ = 0;
  std::array<char, kFrameHeaderSize> header_{};
  std::array<char, sizeof(std::uint32_t)> message_length_{};
  std::uint8_t flags_ = 0;
  std::size_t body_size_ = 0;  ///< Of message and payload, as sent.
  Frame frame_;
};

}  // namespace hither::net
