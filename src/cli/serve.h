#pragma once

#include <functional>

#include "server/server.h"

namespace hither::cli {

/// Runs a server until a signal stops it. `ready` is called once it listens.
Result<void> serve(const server::ServerOptions& options, const std::function<void()>& ready,
                   const std::string& config_file = {});

}  // namespace hither::cli
