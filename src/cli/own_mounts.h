#pragma once

#include <vector>

#include "cli/status_text.h"

namespace hither::cli {

/// Asks each of this user's mounts once, however often it is bound. With them, and with no mount point, come
/// the agents and the mounts that live on after `umount`. `kind` is STATUS or ACTIVITY.
std::vector<MountStatus> ask_own_mounts(const MountTable& table, proto::MountRequest::Kind kind);

/// A sentence about journals that none of those `mounts` accounts for, or else empty.
std::string left_behind(std::span<const MountStatus> mounts);

}  // namespace hither::cli
