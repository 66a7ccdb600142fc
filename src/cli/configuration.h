#pragma once

#include "cli/server_commands.h"

namespace hither::cli {

/// The command's options, with what its configuration file says of those that no flag gave, and the policy.
/// An error names the file and the line. See docs/configuration.md.
Result<server::ServerOptions> read_configuration(const ServeCommand& command);

}  // namespace hither::cli
