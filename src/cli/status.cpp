#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>

#include "base/bytes.h"
#include "cli/json.h"
#include "cli/mount_link.h"
#include "cli/own_mounts.h"
#include "cli/report_commands.h"

namespace hither::cli {
namespace {

/// This user may have written to one, but only its owner can ask it.
std::string mounted_by_others(const MountTable& table) {
  const auto found = std::ranges::find_if(table.entries(), [](const MountEntry& entry) {
    return entry.is_hither() && entry.owner != getuid() && entry.allows_others;
  });
  return found == table.entries().end()
             ? ""
             : fmt::format("{} was mounted by another user (id {}); run 'hither status' as that user",
                           printable(found->point), found->owner);
}

bool is_safe(const MountStatus& status) {
  return status.report && is_all_sent(*status.report) && status.report->conflicts().empty();
}

/// Then it is no news.
bool is_unmounted_and_safe(const MountStatus& status) {
  return status.mount.point.empty() && is_safe(status);
}

Result<void> show_all(const MountTable& table, bool json) {
  std::vector<MountStatus> mounts = ask_own_mounts(table, proto::MountRequest::STATUS);
  std::string doubt = left_behind(mounts);
  std::erase_if(mounts, is_unmounted_and_safe);
  // Trouble that is known comes before what may be another's.
  if (doubt.empty() && std::ranges::all_of(mounts, is_safe)) {
    doubt = mounted_by_others(table);
  }
  if (json) {
    if (!doubt.empty()) {
      tell(doubt);
    }
    return print(status_json(mounts));
  }
  if (doubt.empty()) {
    return print(status_text(mounts));
  }
  return print(fmt::format("Unknown: {}.\n{}", doubt, mounts.empty() ? "" : "\n" + status_text(mounts)));
}

}  // namespace

Result<void> run(const StatusCommand& command) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  if (!command.path) {
    return show_all(table, command.json);
  }
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(*command.path));
  HITHER_ASSIGN(const proto::MountReport report, ask_status(mount));
  const MountStatus status{.mount = mount, .report = report};
  return print(command.json ? status_json(status) : status_text({&status, 1}));
}

}  // namespace hither::cli
