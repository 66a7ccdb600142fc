#pragma once

#include <functional>

#include "base/result.h"

/// A command that this process stands in for.
namespace hither::cli {

/// Runs `become` in a child, which exits with its result unless it starts a program. Passes on the signals
/// that are sent to this process, and returns the status as wait() gives it. No thread may have started.
Result<int> run_child(const std::function<int()>& become);

/// Exits as the child has, or dies of the same signal.
[[noreturn]] void end_like(int status);

}  // namespace hither::cli
