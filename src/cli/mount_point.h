#pragma once

#include <string>

#include "base/result.h"
#include "client/profile.h"

namespace hither::cli {

/// Makes sure that a mount at `path` can work, clearing away a Hither mount whose process has died. Returns
/// the resolved path. EBUSY if something is mounted there, ENOENT if it is missing.
Result<std::string> prepare_mount_point(const std::string& path, const client::Folders& folders);

}  // namespace hither::cli
