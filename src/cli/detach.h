#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"

namespace hither::cli {

enum class Detach : std::uint8_t { kIfIdle, kLazily };

/// Takes a FUSE mount out of the kernel's table, through fusermount3 if this user may not. EBUSY if
/// kIfIdle finds it in use.
Result<void> detach(const std::string& mount_point, Detach how);

}  // namespace hither::cli
