#pragma once

#include <cstdint>
#include <mutex>

#include "base/result.h"

namespace hither::agent {

/// Writes that have not reached the volume, of which no program may have heard. Whose they were is not known,
/// so everyone who was using the agent is told. Thread-safe.
class Failures {
 public:
  /// `is_reported` if a sync has returned it already.
  void note(const Error& error, bool is_reported = false);

  /// For a sync, which reports each once.
  Result<void> take();

  [[nodiscard]] std::uint64_t count();

  /// Fails if there have been any since count() gave `earlier`.
  Result<void> since(std::uint64_t earlier);

 private:
  std::mutex mutex_;
  std::uint64_t count_ = 0;
  std::uint64_t unreported_ = 0;
  Error last_;
  Error last_unreported_;
};

}  // namespace hither::agent
