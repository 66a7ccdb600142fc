#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "bench/report.h"

/// Measures any mounted file system, through ordinary system calls. See docs/commands.md.
namespace hither::bench {

struct Options {
  std::string path;                    ///< A folder on the file system.
  std::vector<std::string> workloads;  ///< All of them if empty.
  std::uint64_t file_size = 100 * kMiB;
  std::uint64_t files = 1000;
  std::uint64_t entries = 10'000;
  std::string mount_command;  ///< For the shell. Without both, cold-warm-cycle is skipped.
  std::string unmount_command;
  std::string interface;  ///< Whose traffic to count. Every interface's if empty.

  /// Called after syncfs, which FUSE does not pass on, to wait until what was written is stored.
  std::function<Result<void>()> settle = [] { return Result<void>(); };
  /// Asked between operations. Once it has said true, the run cleans up and fails with EINTR.
  std::function<bool()> told_to_stop = [] { return false; };
  std::function<void(std::string_view workload)> on_start = [](std::string_view) {};
};

/// In the order that they run.
std::vector<std::string_view> workload_names();

/// EINVAL, with the choices, unless it is one of them.
Result<void> check_workload(std::string_view name);

/// Runs each workload in a new folder below the path, and removes that. A workload that fails is reported as
/// such, and the rest still run.
Result<Report> run(const Options& options);

}  // namespace hither::bench
