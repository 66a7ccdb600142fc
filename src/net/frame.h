#pragma once

#include <cstdint>
#include <string>

#include "base/bytes.h"

namespace hither::net {

/// The most that a frame's message and payload may hold together.
inline constexpr std::size_t kMaximumFrameSize = 32 * kMiB;

struct Frame {
  std::uint8_t verb = 0;
  bool is_reply = false;
  bool is_failure = false;       ///< A reply whose message is a proto::Failure.
  std::uint64_t request_id = 0;  ///< 0 for a frame that gets no reply.
  std::string message;           ///< Protobuf.
  std::string payload;           ///< Raw chunk bytes.
};

}  // namespace hither::net
