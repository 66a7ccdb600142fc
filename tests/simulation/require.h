#pragma once

#include <source_location>
#include <string>

#include "base/result.h"
#include "simulation/scheduler.h"

namespace hither::simulation {

inline void require(bool holds, const std::string& complaint) {
  if (!holds) {
    complain(complaint);
  }
}

/// The value. An error ends the simulation.
template <typename T>
T need(Result<T> result, std::source_location where = std::source_location::current()) {
  if (!result) {
    complain(std::string(where.file_name()) + ":" + std::to_string(where.line()) + ": " +
             result.error().describe());
  }
  if constexpr (!std::is_void_v<T>) {
    return *std::move(result);
  }
}

}  // namespace hither::simulation
