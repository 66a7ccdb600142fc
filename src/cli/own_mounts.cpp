#include "cli/own_mounts.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <set>

#include "base/bytes.h"
#include "cli/mount_link.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

/// Trying the lock would be surer, but could make a starting mount pass the journal over.
bool is_seen_locked(const std::string& journal, const std::string& kernel_locks) {
  struct stat status{};
  return stat((journal + "/lock").c_str(), &status) == 0 &&
         kernel_locks.contains(fmt::format(":{} 0 EOF", status.st_ino));
}

}  // namespace

std::vector<MountStatus> ask_own_mounts(const MountTable& table, proto::MountRequest::Kind kind) {
  std::vector<MountStatus> mounts;
  std::set<std::string> sockets;
  for (const MountEntry& entry : table.entries()) {
    if (entry.is_hither() && entry.owner == getuid() && sockets.insert(socket_name(entry.source)).second) {
      mounts.push_back({.mount = entry, .report = ask_status(entry, kind)});
    }
  }
  const std::string folder = client::Folders::from_environment().value_or(client::Folders()).runtime;
  for (const std::string& name : list_folder(folder).value_or(std::vector<std::string>())) {
    MountEntry entry{
        .source = "@" + name.substr(0, name.rfind('.')), .owner = geteuid(), .agent_folder = folder};
    if (socket_name(entry.source) != name || sockets.contains(name)) {
      continue;
    }
    // A process that was killed leaves its socket's file.
    if (Result<proto::MountReport> report = ask_status(entry, kind);
        report || report.error().code != ENOTCONN) {
      entry.source.insert(0, report ? report->profile() : "");
      mounts.push_back({.mount = std::move(entry), .report = std::move(report)});
    }
  }
  return mounts;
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

}  // namespace hither::cli
