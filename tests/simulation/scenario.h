#pragma once

#include <cstdint>
#include <string>

namespace hither::simulation {

/// A bug that is put in on purpose, to show that the simulation would find it.
enum class Sabotage : std::uint8_t { kNone, kNoObjectSync, kNoRecall, kNoEpochCheck };

struct Verdict {
  std::string complaint;  ///< Empty if every promise held.
  std::uint64_t fingerprint = 0;
};

/// In a child process: clients work through random faults, the faults end, and the volume is checked and
/// emptied.
Verdict simulate(std::uint64_t seed, Sabotage sabotage = Sabotage::kNone, bool shows_logs = false);

}  // namespace hither::simulation
