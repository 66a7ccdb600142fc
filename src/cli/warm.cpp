#include <fmt/core.h>
#include <sys/stat.h>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/mount_link.h"
#include "cli/quantities.h"
#include "cli/status_text.h"

namespace hither::cli {
namespace {

std::string describe_warmed(const proto::MountReport& report) {
  return fmt::format("{} ({})", count_of(report.warmed().files(), "file"),
                     format_size(report.warmed().bytes()));
}

Result<MountLink> ask_to_warm(const std::string& given) {
  HITHER_ASSIGN(const MountedInode found, find_inode(given));
  if (!S_ISREG(found.mode) && !S_ISDIR(found.mode)) {
    return fail(EINVAL, fmt::format("{} has no content to fetch; give a file or a folder", given));
  }
  proto::MountRequest request;
  request.set_kind(proto::MountRequest::WARM);
  request.set_inode(found.inode);
  return MountLink::open(found.mount, request);
}

Result<proto::MountReport> follow(MountLink& link) {
  ProgressLine progress;
  for (bool told = false;;) {
    HITHER_ASSIGN(proto::MountReport report, link.next_report());
    if (report.done()) {
      HITHER_TRY(outcome_of(report));
      return report;
    }
    if (!std::exchange(told, !report.connected()) && !report.connected()) {
      progress.clear();
      tell(fmt::format("{}; still waiting", describe_trouble(report)));
    }
    progress.show(fmt::format("{} so far", describe_warmed(report)));
  }
}

}  // namespace

Result<void> run(const WarmCommand& command) {
  HITHER_ASSIGN(MountLink link, ask_to_warm(command.path));
  HITHER_ASSIGN(const proto::MountReport report, follow(link));
  HITHER_TRY(print(command.json ? warmed_json(report.warmed())
                                : fmt::format("{} in the cache\n", describe_warmed(report))));
  if (report.warmed().cache_full()) {
    tell(fmt::format(
        "{} is larger than the cache, so the rest was left out; warm a part of it, or mount with a "
        "larger --cache-size",
        command.path));
  }
  return {};
}

}  // namespace hither::cli
