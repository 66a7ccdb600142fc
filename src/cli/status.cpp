#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/bytes.h"
#include "cli/json.h"
#include "cli/mount_link.h"
#include "cli/own_mounts.h"
#include "cli/report_commands.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

/// Trying the lock would be surer, but could make a starting mount pass the journal over.
bool is_seen_locked(const std::string& journal, const std::string& kernel_locks) {
  struct stat status{};
  return stat((journal + "/lock").c_str(), &status) == 0 &&
         kernel_locks.contains(fmt::format(":{} 0 EOF", status.st_ino));
}

/// Each running mount has one journal, and so has a program with open files. Any more were left behind.
std::string left_behind(std::span<const MountStatus> mounts) {
  const Result<client::Folders> folders = client::Folders::from_environment();
  const std::string journals = folders ? folders->state + "/journals" : "";
  const std::string kernel_locks = read_file("/proc/locks").value_or("");
  std::ptrdiff_t found = 0;
  std::ptrdiff_t locked = 0;
  for (const std::string& volume : list_folder(journals).value_or(std::vector<std::string>())) {
    const std::string folder = fmt::format("{}/{}/", journals, volume);
    for (const std::string& name : list_folder(folder).value_or(std::vector<std::string>())) {
      ++found;
      locked += is_seen_locked(folder + name, kernel_locks) ? 1 : 0;
    }
  }
  // The kernel does not show the locks of other process namespaces.
  if (found == locked ||
      found <= std::ranges::count_if(mounts, [](const auto& next) { return next.report.has_value(); })) {
    return {};
  }
  return fmt::format("an earlier mount may have left unsent work in {}; mount its volume again to send it",
                     printable(journals));
}

/// Then it is no news.
bool is_unmounted_and_safe(const MountStatus& status) {
  return status.mount.point.empty() && status.report && is_all_sent(*status.report) &&
         status.report->conflicts().empty();
}

Result<void> show_all(const MountTable& table, bool json) {
  std::vector<MountStatus> mounts = ask_own_mounts(table, proto::MountRequest::STATUS);
  const std::string doubt = left_behind(mounts);
  std::erase_if(mounts, is_unmounted_and_safe);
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
