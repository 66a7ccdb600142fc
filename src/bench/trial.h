#pragma once

#include <functional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/result.h"
#include "bench/bench.h"
#include "bench/traffic.h"

namespace hither::bench {

inline double in_ms(Duration time) { return std::chrono::duration<double, std::milli>(time).count(); }

/// One workload's folder and stopwatch. A workload sets up, calls start(), times each operation, calls
/// stop(), and checks what it could not check on the way.
class Trial {
 public:
  /// The folder exists and is empty.
  Trial(const Options& options, std::string folder) : options_(options), folder_(std::move(folder)) {}

  [[nodiscard]] const Options& options() const { return options_; }
  [[nodiscard]] const std::string& folder() const { return folder_; }
  [[nodiscard]] Figures& figures() { return figures_; }

  /// Waits until what was written is stored, as far as the file system offers a way to.
  Result<void> settle() const;

  /// EINTR once the run is to stop.
  Result<void> go_on() const;

  /// Settles first, so that the set-up's traffic is not counted.
  Result<void> start();
  Result<void> time(const std::function<Result<void>()>& operation);
  Result<void> stop();

 private:
  const Options& options_;
  std::string folder_;
  Figures figures_;
  std::vector<double> times_ms_;
  Instant started_;
  Traffic traffic_before_;
};

}  // namespace hither::bench
