#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/result.h"
#include "bench/bench.h"

namespace hither::bench {

struct Traffic {
  std::uint64_t in = 0;
  std::uint64_t out = 0;
};

/// From text in the form of /proc/net/dev: one interface's counters, or the sum of all if it is empty.
Result<Traffic> parse_traffic(std::string_view table, const std::string& interface);
Result<Traffic> read_traffic(const std::string& interface);

/// An endless row of bytes that neither compresses nor repeats, and can be made again at any offset.
class Content {
 public:
  /// Unlike any other, so that no store has met it before.
  Content();

  /// `offset` is a multiple of 8.
  void fill(std::uint64_t offset, std::span<char> into) const;
  [[nodiscard]] std::string at(std::uint64_t offset, std::size_t size) const;
  [[nodiscard]] bool matches(std::uint64_t offset, std::string_view bytes) const;

 private:
  std::uint64_t seed_;
};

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

struct Workload {
  std::string_view name;
  Result<void> (*run)(Trial&);
};

std::span<const Workload> workloads();

}  // namespace hither::bench
