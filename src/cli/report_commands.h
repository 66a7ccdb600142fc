#pragma once

#include <optional>
#include <string>

#include "base/result.h"

/// The commands that say how things stand.
namespace hither::cli {

struct StatusCommand {
  std::optional<std::string> path;
  bool json = false;
};

Result<void> run(const StatusCommand& command);

}  // namespace hither::cli
