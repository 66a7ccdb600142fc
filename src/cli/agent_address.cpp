#include "cli/agent_address.h"

#include <fmt/core.h>
#include <unistd.h>

#include <filesystem>

#include "agent/mount_list.h"
#include "base/host_name.h"
#include "chunk/checksum.h"
#include "cli/commands.h"

namespace hither::cli {
namespace {

Result<AgentAddress> address_of(const agent::ListedMount& listed) {
  const MountCommand command{.name = std::string(listed.name), .fuse = {.raw_ids = geteuid() == 0}};
  if (const std::filesystem::path socket = listed.socket; !socket.empty()) {
    return AgentAddress{.name = command.name, .folder = socket.parent_path(), .token = socket.stem()};
  }
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  return AgentAddress::of(command, folders, profile);
}

}  // namespace

AgentAddress AgentAddress::of(const MountCommand& command, const client::Folders& folders,
                              const client::Profile& profile) {
  const client::Options& options = command.client;
  // The host is in it because several may share a home folder, and a socket works on only one.
  const std::string facts = fmt::format(
      "{} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {} {}", host_name(), folders.config, folders.state,
      command.name, profile.identity.key.id(), command.drops_tls,
      static_cast<int>(command.transport.value_or(net::Transport::kUsual)),
      command.fuse.read_only || options.shows_past(), command.fuse.raw_ids, options.cache_size,
      options.memory_size, options.dirty_size, options.fsync_local, options.no_cache, options.direct,
      options.proxies, options.snapshot, options.at ? options.at->time_since_epoch().count() : 0);
  return {.name = command.name,
          .folder = folders.runtime,
          .token = fmt::format("{:016x}", chunk::checksum(facts, 0))};
}

MountEntry AgentAddress::as_mount_at(const std::string& point) const {
  return {.point = point, .source = name + "@" + token, .owner = geteuid(), .agent_folder = folder};
}

std::vector<MountEntry> preloaded_mounts() {
  std::vector<MountEntry> mounts;
  const char* value = secure_getenv(agent::kMountsVariable.data());
  for (std::string_view list = value != nullptr ? value : ""; !list.empty();) {
    const agent::ListedMount listed = agent::take_mount(list);
    if (const Result<AgentAddress> address = address_of(listed); address && listed.point.starts_with('/')) {
      mounts.push_back(address->as_mount_at(std::string(listed.point)));
    }
  }
  return mounts;
}

}  // namespace hither::cli
