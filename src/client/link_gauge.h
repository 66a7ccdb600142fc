#pragma once

#include <algorithm>
#include <cstdint>

#include "base/bytes.h"
#include "base/clock.h"

namespace hither::client {

/// Estimates how many bytes must be on their way to keep the link full. Not thread-safe.
class LinkGauge {
 public:
  /// Time that the link stood idle does not count against it.
  void note_busy(Instant now) {
    since_ = now;
    bytes_ = 0;
  }

  void note_delivered(std::uint64_t bytes, Instant now, Duration round_trip) {
    // Several times the bandwidth-delay product, so that a link which is still speeding up is not held back.
    const Duration horizon = std::chrono::milliseconds(200) + 4 * round_trip;
    bytes_ += bytes;
    if (now - since_ >= horizon / 4) {
      const auto measured =
          static_cast<std::uint64_t>(static_cast<double>(bytes_) * (horizon * 1.0 / (now - since_)));
      window_ = std::max({measured, window_ * 3 / 4, kLeastWindow});
      note_busy(now);
    }
  }

  [[nodiscard]] std::uint64_t window() const { return window_; }

 private:
  static constexpr std::uint64_t kLeastWindow = 4 * kMiB;

  std::uint64_t window_ = 32 * kMiB;
  std::uint64_t bytes_ = 0;
  Instant since_;
};

}  // namespace hither::client
