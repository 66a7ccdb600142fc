#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <set>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/mount_link.h"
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

/// Each running mount has one journal, so any more were left behind. Trying their locks would tell which,
/// but could make a starting mount pass one over.
std::string left_behind(std::span<const MountStatus> mounts) {
  const Result<client::Folders> folders = client::Folders::from_environment();
  const std::string journals = folders ? folders->state + "/journals" : "";
  std::ptrdiff_t spare =
      -std::ranges::count_if(mounts, [](const auto& next) { return next.report.has_value(); });
  for (const std::string& volume : list_folder(journals).value_or(std::vector<std::string>())) {
    spare +=
        std::ssize(list_folder(fmt::format("{}/{}", journals, volume)).value_or(std::vector<std::string>()));
  }
  if (spare <= 0) {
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
