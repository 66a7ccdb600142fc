#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "cli/status_text.h"

namespace hither::cli {

/// What a mount did between two of its reports.
struct TopSample {
  /// `before` is empty for all since the mount began. A mount that has not answered did nothing.
  static TopSample between(const proto::MountReport& before, MountStatus after);

  [[nodiscard]] std::string text() const;

  struct Operation {
    std::string name;
    double per_s = 0;
    std::optional<double> mean_us;
    std::uint64_t total = 0;  ///< Since the mount began.
  };

  MountStatus status;
  double interval_s = 0;
  std::vector<Operation> operations;  ///< The busiest first.
  double operations_per_s = 0;
  double read_bytes_per_s = 0;
  double written_bytes_per_s = 0;
  double fetched_bytes_per_s = 0;
  double sent_bytes_per_s = 0;
  double server_waits_per_s = 0;
  double recalls_per_s = 0;
  std::optional<double> hit_ratio;

  // Since the mount began.
  std::uint64_t hits = 0;
  std::uint64_t misses = 0;
};

}  // namespace hither::cli
