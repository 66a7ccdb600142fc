#pragma once

#include "cli/commands.h"
#include "cli/passphrase_source.h"

namespace hither::cli {

/// `hither mount`, for a caller that has looked for the passphrase already.
Result<void> mount_volume(const MountCommand& command, PassphraseSource& passphrase);

}  // namespace hither::cli
