#pragma once

#include <span>
#include <string_view>

#include "bench/trial.h"

namespace hither::bench {

struct Workload {
  std::string_view name;
  Result<void> (*run)(Trial&);
};

/// In the order that they run.
std::span<const Workload> workloads();

}  // namespace hither::bench
