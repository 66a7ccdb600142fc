#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"
#include "net/frame.h"
#include "proto/wire.pb.h"

/// Between frames and the Protobuf messages in them.
namespace hither::net {

inline constexpr std::uint32_t kProtocolVersion = 1;

/// The error of a dial to a volume that has been retired. Trying again is of no use.
inline constexpr int kRetired = ENODEV;

/// The same for a client that the operator has revoked.
inline constexpr int kRevoked = EKEYREVOKED;

inline Frame make_frame(proto::Verb verb, const google::protobuf::MessageLite& message,
                        std::string payload = {}) {
  return {.verb = static_cast<std::uint8_t>(verb),
          .message = message.SerializeAsString(),
          .payload = std::move(payload)};
}

inline Frame make_frame(proto::Verb verb) { return {.verb = static_cast<std::uint8_t>(verb)}; }

inline Frame make_reply(const Frame& request) {
  return {.verb = request.verb, .is_reply = true, .request_id = request.request_id};
}

inline Frame make_reply(const Frame& request, const google::protobuf::MessageLite& message,
                        std::string payload = {}) {
  Frame reply = make_reply(request);
  reply.message = message.SerializeAsString();
  reply.payload = std::move(payload);
  return reply;
}

inline Frame make_failure(const Frame& request, const Error& error) {
  proto::Failure failure;
  failure.set_code(error.code);
  failure.set_message(error.message);
  Frame reply = make_reply(request, failure);
  reply.is_failure = true;
  return reply;
}

/// The error that a failure frame carries.
inline Error failure_in(const Frame& frame) {
  constexpr int kLargestErrno = 511;
  proto::Failure failure;
  if (!failure.ParseFromString(frame.message) || failure.code() <= 0 || failure.code() > kLargestErrno) {
    return {.code = EPROTO, .message = "the peer sent a malformed failure"};
  }
  return {.code = failure.code(), .message = failure.message()};
}

/// The frame's message, the error that it carries, or EPROTO.
template <typename Message>
Result<Message> parse(const Frame& frame) {
  if (frame.is_failure) {
    return fail(failure_in(frame));
  }
  Message message;
  if (!message.ParseFromString(frame.message)) {
    return fail(EPROTO, "the peer sent a malformed message");
  }
  return message;
}

}  // namespace hither::net
