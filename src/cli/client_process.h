#pragma once

#include "cli/commands.h"
#include "cli/mount_service.h"
#include "cli/passphrase_source.h"
#include "cli/process.h"
#include "client/profile.h"

/// What a mount's process and an agent have in common.
namespace hither::cli {

/// Fills in what the command line leaves out, but for the mount point and the source.
void complete_client(MountCommand& command, const client::Folders& folders, const std::string& place);

/// Connects, opens the control socket, runs `show` until the volume is no longer wanted, and sends what is
/// unsent.
Result<void> serve_client(const MountCommand& command, const client::Folders& folders,
                          PassphraseSource& passphrase,
                          const std::function<Result<void>(MountService&)>& show);

/// As run_in_background(), for a service that calls serve_client(). Asks for a passphrase if that needs one.
Result<void> start_client(const std::string& log_path, const std::string& name, PassphraseSource& passphrase,
                          const Service& service);

/// Once it has connected: about a passphrase that was not needed, and about --insecure-no-tls.
void warn_of_exposure(const MountCommand& command, const client::Folders& folders,
                      const client::Profile& profile, const PassphraseSource& passphrase);

/// Until `event` polls readable. False if `stop_signals` does so first.
bool await_event(int event, int stop_signals);

}  // namespace hither::cli
