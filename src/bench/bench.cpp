#include "bench/bench.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <algorithm>
#include <filesystem>

#include "bench/workloads.h"

namespace hither::bench {
namespace {

std::string describe_traffic(const std::string& interface) {
  return interface.empty()
             ? "every program's traffic on all network interfaces, loopback included, while a workload is "
               "timed"
             : fmt::format("every program's traffic on {} while a workload is timed", interface);
}

Result<std::string> make_fresh_folder(const std::string& path) {
  std::error_code unknown;  // An empty path, which mkdir refuses.
  std::string folder = std::filesystem::absolute(
      std::filesystem::path(path) / ("hither-bench-" + to_hex(random_bytes(6))), unknown);
  if (mkdir(folder.c_str(), 0700) != 0) {
    const Error error{.code = errno};
    return fail(error.code,
                fmt::format("cannot make a folder in {} ({}); give a folder that you may write to", path,
                            error.describe()));
  }
  return folder;
}

Result<Figures> run_workload(const Workload& workload, const Options& options) {
  options.on_start(workload.name);
  HITHER_ASSIGN(const std::string folder, make_fresh_folder(options.path));
  Trial trial(options, folder);
  const Result<void> ran = workload.run(trial);
  std::error_code error;
  if (std::filesystem::remove_all(folder, error) == 0 || error) {
    // Stop here: with the mount gone, the next workload would measure the disk beneath it.
    return fail(EIO, fmt::format("{}{} was left behind ({}); remove it once the file system works again",
                                 ran ? "" : ran.error().describe() + ", and ", folder,
                                 error ? error.message() : "it is out of sight"));
  }
  if (!ran && ran.error().code == EINTR) {
    return fail(EINTR, "interrupted; the benchmark's files have been removed");
  }
  Figures figures =
      ran ? trial.figures() : Figures{.status = Status::kFailed, .note = ran.error().describe()};
  figures.name = workload.name;
  return figures;
}

}  // namespace

std::vector<std::string_view> workload_names() {
  std::vector<std::string_view> names(workloads().size());
  std::ranges::transform(workloads(), names.begin(), &Workload::name);
  return names;
}

Result<void> check_workload(std::string_view name) {
  if (std::ranges::count(workloads(), name, &Workload::name) == 0) {
    return fail(EINVAL, fmt::format("'{}' is not a workload; choose from {}", printable(name),
                                    fmt::join(workload_names(), ", ")));
  }
  return {};
}

Result<Report> run(const Options& options) {
  for (const std::string& name : options.workloads) {
    HITHER_TRY(check_workload(name));
  }
  HITHER_TRY(read_traffic(options.interface));
  Report report{.path = options.path,
                .sizes = fmt::format("{} files, {} entries and a file of {} bytes", options.files,
                                     options.entries, options.file_size),
                .bytes_counted = describe_traffic(options.interface)};
  for (const Workload& workload : workloads()) {
    if (options.workloads.empty() || std::ranges::count(options.workloads, workload.name) > 0) {
      HITHER_ASSIGN(report.workloads.emplace_back(), run_workload(workload, options));
    }
  }
  return report;
}

}  // namespace hither::bench
