#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <string_view>

#include "base/result.h"
#include "proto/upkeep.pb.h"

/// The options of the long jobs that run beside a volume's clients: collecting, checking and copying.
namespace hither::server {

/// Hears often what a job is doing. An error stops the job, which is safe at any point.
using Progress = std::function<Result<void>(std::string_view)>;

struct CollectOptions {
  static constexpr std::chrono::seconds kDefaultGrace = std::chrono::hours(1);
  static constexpr std::chrono::seconds kDefaultAbsence = std::chrono::days(7);

  std::chrono::seconds grace = kDefaultGrace;      ///< What became garbage more recently stays.
  std::chrono::seconds absence = kDefaultAbsence;  ///< After which a session loses its unlinked files.
  bool dry_run = false;
};

struct CheckOptions {
  bool verify_data = false;
  bool repair = false;
};

}  // namespace hither::server
