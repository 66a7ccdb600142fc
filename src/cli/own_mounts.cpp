#include "cli/own_mounts.h"

#include <unistd.h>

#include <set>

#include "cli/mount_link.h"
#include "client/profile.h"

namespace hither::cli {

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

}  // namespace hither::cli
