#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/passphrase_source.h"
#include "cli/terminal.h"
#include "client/keyring.h"
#include "client/remote.h"

namespace hither::cli {

Result<void> run(const PassphraseCommand& command) {
  // First, since finding the present one drops the new one's variable.
  HITHER_ASSIGN(PassphraseSource next, PassphraseSource::find_new(command.new_passphrase_file));
  HITHER_ASSIGN(PassphraseSource present, PassphraseSource::find(command.passphrase_file));
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  HITHER_ASSIGN(const net::Dial dial, client::make_dial(folders, command.name));
  HITHER_ASSIGN(const auto remote, client::Remote::connect(dial));
  const client::Keyring keyring(folders, command.name, profile, [&](const net::Frame& request) {
    client::Call call;
    return remote->exchange(request, call, {});
  });
  HITHER_TRY(keyring.change_passphrase(
      remote->encryption(), [&](bool is_new) { return present.get(command.name, is_new); },
      [&](bool is_new) { return next.get(command.name, is_new); }));
  tell(fmt::format(
      "changed the passphrase of '{}'; running mounts carry on, and earlier backups keep the old one",
      command.name));
  return {};
}

}  // namespace hither::cli
