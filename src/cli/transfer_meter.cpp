#include "cli/transfer_meter.h"

#include <fmt/core.h>

#include "cli/quantities.h"

namespace hither::cli {

void TransferMeter::add(std::uint64_t bytes) {
  constexpr std::chrono::milliseconds kGap{100};
  const std::scoped_lock lock(mutex_);
  done_bytes_ += bytes;
  const Instant now = BootClock::now();
  if (now < next_showing_) {
    return;
  }
  next_showing_ = now + kGap;
  std::string text = format_size(done_bytes_);
  if (total_bytes_ != 0 && done_bytes_ <= total_bytes_) {
    text += fmt::format(" of {} ({}%)", format_size(total_bytes_), 100 * done_bytes_ / total_bytes_);
  }
  if (const std::chrono::duration<double> elapsed = now - began_; elapsed >= kGap) {
    text += fmt::format(", {}/s", format_size(static_cast<std::uint64_t>(static_cast<double>(done_bytes_) /
                                                                         elapsed.count())));
  }
  line_.show(text);
}

}  // namespace hither::cli
