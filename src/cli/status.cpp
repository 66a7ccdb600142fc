#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <set>

#include "cli/json.h"
#include "cli/mount_link.h"
#include "cli/report_commands.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

/// Once each, however often it is bound.
std::vector<MountStatus> own_mounts(const MountTable& table) {
  std::vector<MountStatus> mounts;
  std::set<std::string> sources;
  for (const MountEntry& entry : table.entries()) {
    if (entry.is_hither() && entry.owner == getuid() && sources.insert(entry.source).second) {
      mounts.push_back({.mount = entry, .report = ask_status(entry)});
    }
  }
  return mounts;
}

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
  return fmt::format(
      "Unknown: an earlier mount may have left unsent work in {}; mount its volume again to send it.\n\n",
      journals);
}

}  // namespace

Result<void> run(const StatusCommand& command) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  if (!command.path) {
    const std::vector<MountStatus> mounts = own_mounts(table);
    return print(command.json ? status_json(mounts) : left_behind(mounts) + status_text(mounts));
  }
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(*command.path));
  HITHER_ASSIGN(const proto::MountReport report, ask_status(mount));
  const MountStatus status{.mount = mount, .report = report};
  return print(command.json ? status_json(status) : status_text({&status, 1}));
}

}  // namespace hither::cli
