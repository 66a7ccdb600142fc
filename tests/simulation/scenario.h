#pragma once

#include <cstdint>
#include <string>

#include "simulation/sabotage.h"

namespace hither::simulation {

struct Verdict {
  std::string complaint;  ///< Empty if every promise held.
  std::uint64_t fingerprint = 0;
};

/// In a child process: clients work through random faults, the faults end, and the volume is checked and
/// emptied.
Verdict simulate(std::uint64_t seed, Sabotage sabotage = Sabotage::kNone, bool shows_logs = false);

}  // namespace hither::simulation
