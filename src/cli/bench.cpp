#include <fmt/core.h>

#include <algorithm>

#include "cli/commands.h"
#include "cli/mount_link.h"
#include "cli/process.h"
#include "cli/quantities.h"
#include "cli/terminal.h"

namespace hither::cli {
namespace {

/// As `hither sync`, but it looks for a stop signal, which no longer ends the process.
Result<void> settle(const std::string& path) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(path));
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, proto::MountRequest::SYNC));
  while (!take_stop_signal()) {
    HITHER_ASSIGN(const proto::MountReport report, link.next_report());
    if (report.done()) {
      return outcome_of(report);
    }
  }
  return fail(EINTR);
}

Result<bench::Report> measure(bench::Options options) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  if (table.find_hither(options.path)) {
    options.settle = [path = options.path] { return settle(path); };
  }
  HITHER_TRY(catch_stop_signals());
  options.told_to_stop = take_stop_signal;
  ProgressLine progress;
  options.on_start = [&progress](std::string_view name) { progress.show(fmt::format("running {} ", name)); };
  return bench::run(options);
}

Result<bench::Report> load_report(const std::string& path) {
  HITHER_ASSIGN(const std::string text, read_file(path));
  Result<bench::Report> report = bench::from_json(text);
  if (!report) {
    return fail(EINVAL, fmt::format("cannot use {} ({}); give what 'hither bench PATH --json' printed", path,
                                    report.error().describe()));
  }
  return report;
}

}  // namespace

Result<void> run(const BenchCommand& command) {
  HITHER_ASSIGN(const bench::Report report, measure(command.options));
  HITHER_TRY(print(command.json ? bench::as_json(report) : bench::as_table(report)));
  const auto failed = std::ranges::find(report.workloads, bench::Status::kFailed, &bench::Figures::status);
  if (failed != report.workloads.end()) {
    return fail(EIO, fmt::format("{} failed: {}", failed->name, failed->note));
  }
  return {};
}

Result<void> run(const CompareCommand& command) {
  HITHER_ASSIGN(const bench::Report a, load_report(command.a));
  HITHER_ASSIGN(const bench::Report b, load_report(command.b));
  const bench::Comparison comparison = bench::compare(a, b, command.threshold_pct);
  HITHER_TRY(print(comparison.markdown));
  if (command.check && comparison.flagged > 0) {
    return fail(ERANGE, fmt::format("{} got worse; see the table", count_of(comparison.flagged, "workload")));
  }
  return {};
}

}  // namespace hither::cli
