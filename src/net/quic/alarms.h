#pragma once

#include <set>

#include "base/clock.h"

namespace hither::net::quic {

/// The timers that are on their way to a session. A loop's timers cannot be cancelled, so one is set only if
/// no earlier one will come. Not thread-safe.
class Alarms {
 public:
  /// True if the caller is to set a timer, and to call note_rung() from it.
  [[nodiscard]] bool add(Instant when, Instant now) {
    // Timers stand still while the machine is suspended, so one that is well overdue may be far off yet.
    times_.erase(times_.begin(), times_.lower_bound(now - kOverdue));
    if (!times_.empty() && *times_.begin() <= when) {
      return false;
    }
    times_.insert(when);
    return true;
  }

  void note_rung(Instant when) { times_.erase(when); }

 private:
  static constexpr std::chrono::milliseconds kOverdue{100};

  std::set<Instant> times_;
};

}  // namespace hither::net::quic
