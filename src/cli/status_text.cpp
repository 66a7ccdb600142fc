#include "cli/status_text.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/bytes.h"
#include "base/text.h"
#include "cli/moments.h"
#include "cli/quantities.h"

namespace hither::cli {
namespace {

/// From best to worst.
enum class Safety : std::uint8_t { kSafe, kSending, kConflicts, kEnded, kStuck, kUnknown };

Safety safety_of(const MountStatus& status) {
  if (!status.report) {
    return Safety::kUnknown;
  }
  const proto::MountReport& report = *status.report;
  if (!is_all_sent(report) && (!report.connected() || !report.problem().empty())) {
    return Safety::kStuck;
  }
  if (report.ended()) {
    return Safety::kEnded;
  }
  if (!report.conflicts().empty()) {
    return Safety::kConflicts;
  }
  return is_all_sent(report) ? Safety::kSafe : Safety::kSending;
}

std::string judge(const MountStatus& status) {
  if (!status.report) {
    return fmt::format("Unknown: {}.", status.report.error().describe());
  }
  const proto::MountReport& report = *status.report;
  const std::string point = status.title();
  switch (safety_of(status)) {
    case Safety::kStuck:
      return fmt::format("Not yet safe: {} has {} only on this machine, because {}.", point,
                         describe_unsent(report), describe_trouble(report));
    case Safety::kEnded:
      return fmt::format("Ended: {} no longer works and has nothing to send, because {}.", point,
                         describe_trouble(report));
    case Safety::kConflicts:
      return fmt::format("Needs a look: {} had {}, listed below, and has {} to send.", point,
                         count_of(static_cast<std::size_t>(report.conflicts().size()), "conflict"),
                         is_all_sent(report) ? "nothing" : describe_unsent(report));
    case Safety::kSending:
      return fmt::format("Not yet safe: {} is sending {}{}.", point, describe_unsent(report),
                         status.mount.point.empty() ? "" : "; 'hither sync' waits for that");
    default:
      return fmt::format("Safe: the server holds everything written to {}.", point);
  }
}

std::string details(const proto::MountReport& report) {
  std::string text = link_details(report);
  text += detail_line("traffic", fmt::format("{} sent and {} fetched; batches: {}; waits for the server: {}",
                                             format_size(report.chunk_bytes_sent()),
                                             format_size(report.chunk_bytes_fetched()), report.batches(),
                                             report.server_waits()));
  text += detail_line("leases", fmt::format("{} held; recalls: {}", report.leases(), report.recalls()));
  // An export has no history, and does not count its space.
  if (report.space().earliest_s() != 0) {
    text += detail_line(
        "space",
        fmt::format("{} live, {} stored, {} of that history", format_size(report.space().live_bytes()),
                    format_size(report.space().stored_bytes()), format_size(report.space().history_bytes())));
    text += detail_line("history", describe_history(report.space()));
  }
  for (const std::string& conflict : report.conflicts()) {
    text += detail_line("conflict", conflict);
  }
  return text;
}

}  // namespace

std::string MountStatus::title() const {
  if (!mount.point.empty() || !report) {
    return printable(mount.point);
  }
  return report->mount_point().empty()
             ? fmt::format("the agent of '{}'", report->profile())
             : fmt::format("{} (no longer mounted here)", printable(report->mount_point()));
}

std::string verdict(const MountStatus& status) { return one_line(judge(status)) + "\n"; }

std::string detail_line(std::string_view label, std::string_view text) {
  return fmt::format("  {:8}  {}\n", label, one_line(text));
}

std::string link_details(const proto::MountReport& report) {
  const std::chrono::duration<double, std::milli> round_trip =
      std::chrono::microseconds(report.round_trip_us());
  const std::string carrier = report.transport().empty() ? "" : ", over " + report.transport();
  const std::string state =
      report.connected() ? fmt::format("connected, round trip {:.1f} ms{}", round_trip.count(), carrier)
                         : "not connected";
  return detail_line("server", fmt::format("{}, volume {}, {}", report.server(), report.volume(), state)) +
         (report.problem().empty() ? "" : detail_line("problem", report.problem())) +
         detail_line("unsent", describe_unsent(report));
}

bool is_all_sent(const proto::MountReport& report) {
  return report.unsent_changes() == 0 && report.unsent_bytes() == 0;
}

std::string describe_unsent(const proto::MountReport& report) {
  return fmt::format("{} ({})", count_of(report.unsent_changes(), "change"),
                     format_size(report.unsent_bytes()));
}

std::string describe_trouble(const proto::MountReport& report) {
  if (report.ended()) {
    return report.problem();
  }
  return report.connected() ? fmt::format("sending fails ({})", report.problem())
                            : fmt::format("the server at {} is unreachable", report.server());
}

std::string describe_history(const proto::SpaceReport& space) {
  return fmt::format(
      "{}goes back to {}; the retention is {}", space.squeezed() ? "was shortened for space, and " : "",
      format_local(space.earliest_s()), format_duration(std::chrono::seconds(space.retention_s())));
}

std::string status_text(std::span<const MountStatus> mounts) {
  if (mounts.empty()) {
    return "Nothing is mounted.\n";
  }
  std::vector<MountStatus> worst_first(mounts.begin(), mounts.end());
  std::ranges::sort(worst_first, std::greater(), safety_of);
  std::string text;
  if (mounts.size() > 1 && safety_of(worst_first.front()) == Safety::kSafe) {
    text = fmt::format("Safe: the servers hold everything written to your {} mounts.\n", mounts.size());
  }
  for (const MountStatus& status : worst_first) {
    text += fmt::format("{}{}{}", text.empty() ? "" : "\n", verdict(status),
                        status.report ? details(*status.report) : "");
  }
  return text;
}

}  // namespace hither::cli
