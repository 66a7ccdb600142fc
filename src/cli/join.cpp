#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/terminal.h"
#include "client/profile.h"

namespace hither::cli {

Result<void> run(const JoinCommand& command) {
  HITHER_ASSIGN(const net::Invitation invitation, net::Invitation::parse(command.invitation));
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::join(folders, invitation, command.name));
  tell(fmt::format("joined the volume '{}' at {}; mount it with 'hither mount {} MOUNTPOINT'",
                   profile.volume_name(), profile.address.text(), command.name));
  return {};
}

}  // namespace hither::cli
