// A stream of frames, read in pieces of a size that its first byte gives.

#include "fuzz/target.h"
#include "net/frame_codec.h"

namespace hither::fuzz {
namespace {

constexpr std::size_t kLimit = 64 * kKiB;

Result<std::vector<net::Frame>> decode(std::string_view bytes, std::size_t piece) {
  net::FrameDecoder decoder(kLimit);
  std::vector<net::Frame> frames;
  while (!bytes.empty()) {
    const std::size_t count = bytes.copy(decoder.space().data(), std::min(piece, decoder.space().size()));
    bytes.remove_prefix(count);
    HITHER_ASSIGN(auto frame, decoder.advance(count));
    if (frame) {
      frames.push_back(*std::move(frame));
    }
  }
  return frames;
}

std::string bytes_of(const net::Frame& frame) {
  const net::EncodedFrame parts = net::encode(frame).value();
  return parts[0] + parts[1] + parts[2];
}

bool run(std::string_view input) {
  if (input.empty()) {
    return false;
  }
  const auto frames = decode(input.substr(1), std::size_t{read_big_endian<std::uint8_t>(input)} + 1);
  if (!frames) {
    HITHER_CHECK(frames.error().code == EPROTO || frames.error().code == EMSGSIZE);
    return false;
  }
  for (const net::Frame& frame : *frames) {
    HITHER_CHECK(frame.message.size() + frame.payload.size() <= kLimit);
    const net::Frame again = decode(bytes_of(frame), kLimit).value().at(0);
    HITHER_CHECK(again.verb == frame.verb && again.request_id == frame.request_id &&
                 again.message == frame.message && again.payload == frame.payload);
  }
  return !frames->empty();
}

}  // namespace

Target frames() {
  return {run,
          {"\x05" + bytes_of({.verb = 5, .request_id = 1}) +
               bytes_of({.verb = 8, .is_reply = true, .message = "message"}),
           "\xff" + bytes_of({.verb = 10, .message = std::string(3000, 'm'), .payload = "payload"})}};
}

}  // namespace hither::fuzz
