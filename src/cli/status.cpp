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

/// Then it is no news.
bool is_unmounted_and_safe(const MountStatus& status) {
  return status.mount.point.empty() && status.report && is_all_sent(*status.report) &&
         status.report->conflicts().empty();
}

Result<void> show_all(const MountTable& table, bool json) {
  std::vector<MountStatus> mounts = ask_own_mounts(table, proto::MountRequest::STATUS);
  std::string doubt = left_behind(mounts);
  if (doubt.empty()) {
    doubt = mounted_by_others(table);
  }
  std::erase_if(mounts, is_unmounted_and_safe);
  if (!json && !doubt.empty() && mounts.empty()) {
    return print(fmt::format("Unknown: {}.\n", doubt));
  }
  if (!json) {
    return print((doubt.empty() ? "" : fmt::format("Unknown: {}.\n\n", doubt)) + status_text(mounts));
  }
  if (!doubt.empty()) {
    tell(doubt);
  }
  return print(status_json(mounts));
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
