#pragma once

#include <string>
#include <vector>

#include "cli/mount_table.h"
#include "client/profile.h"

namespace hither::cli {

struct MountCommand;

/// Where an agent is, or would be. Commands with the same profile and flags share one.
struct AgentAddress {
  static AgentAddress of(const MountCommand& command, const client::Folders& folders,
                         const client::Profile& profile);

  std::string name;
  std::string folder;
  std::string token;

  [[nodiscard]] std::string file(const char* extension) const { return folder + "/" + token + extension; }
  [[nodiscard]] std::string socket() const { return file(".agent"); }

  /// What follows MOUNTPOINT= in the preload library's list.
  [[nodiscard]] std::string listing() const { return name + "@" + socket(); }
  [[nodiscard]] MountEntry as_mount_at(const std::string& point) const;
};

/// The volumes that this process's environment lists.
std::vector<MountEntry> preloaded_mounts();

}  // namespace hither::cli
