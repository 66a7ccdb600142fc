#pragma once

#include <cstdint>
#include <limits>
#include <memory>
#include <string>
#include <vector>

#include "support/s3_gateway.h"

namespace hither {

enum class S3Fault : std::uint8_t {
  kInternalError,  ///< 500
  kSlowDown,       ///< 503 SlowDown
  kAccessDenied,   ///< 403
  kReset,          ///< Resets the connection, and passes nothing on.
  kLostReply,      ///< Passes the request on, and then resets.
  kStall,          ///< Says nothing until the caller hangs up.
  kTruncate,       ///< Sends half of the reply's body.
  kIgnoreRange,    ///< Answers with the whole object.
  kFlipRequest,    ///< Changes a byte of the request's body.
  kFlipReply,      ///< Changes a byte of the reply's body.
};

/// Clients are those who come with a presigned URL.
enum class S3Caller : std::uint8_t { kAnyone, kServer, kClient };

/// Which requests are meant. By default, all.
struct S3Requests {
  std::string method;  ///< GET, PUT, DELETE, or LIST for a listing.
  S3Caller caller = S3Caller::kAnyone;
};

/// A relay on loopback in front of the gateway, which counts requests and spoils those it is told to. URLs
/// that are presigned by a server with its environment() lead through it too. Thread-safe.
class S3Faults {
 public:
  static constexpr int kAlways = std::numeric_limits<int>::max();

  explicit S3Faults(const S3Gateway& gateway);
  ~S3Faults();

  [[nodiscard]] std::string endpoint() const;
  [[nodiscard]] std::vector<std::string> environment() const { return s3_environment(endpoint()); }

  /// Spoils the next `count` such requests. Faults are used up in the order given.
  void inject(S3Fault fault, int count = 1, const S3Requests& which = {});

  /// Until heal().
  void go_down(S3Caller caller = S3Caller::kAnyone) { inject(S3Fault::kReset, kAlways, {.caller = caller}); }

  /// Forgets the faults that are left.
  void heal();

  /// How many have arrived, spoilt ones too. A server sends some of every kind as it starts.
  [[nodiscard]] std::uint64_t count(const S3Requests& which = {}) const;

  /// The size of their bodies, and of their replies' bodies.
  [[nodiscard]] std::uint64_t bytes(const S3Requests& which = {}) const;

  /// How many have been spoilt.
  [[nodiscard]] std::uint64_t spoilt() const;
  [[nodiscard]] std::uint64_t connections() const;

 private:
  class Relay;
  std::unique_ptr<Relay> relay_;
};

}  // namespace hither
