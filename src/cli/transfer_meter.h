#pragma once

#include <cstdint>
#include <mutex>

#include "base/clock.h"
#include "cli/terminal.h"

namespace hither::cli {

/// Shows on a terminal how far a copy has come. Thread-safe.
class TransferMeter {
 public:
  /// 0 for a total that is not known.
  explicit TransferMeter(std::uint64_t total_bytes) : total_bytes_(total_bytes) {}

  void add(std::uint64_t bytes);

 private:
  const std::uint64_t total_bytes_;
  const Instant began_ = BootClock::now();

  std::mutex mutex_;
  std::uint64_t done_bytes_ = 0;
  Instant next_showing_ = began_;
  ProgressLine line_;
};

}  // namespace hither::cli
