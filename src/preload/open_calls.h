#pragma once

#include "preload/route.h"

namespace hither::preload {

/// The target and the request of an open with these flags, which may include wire::kOpenExposed.
Target target_to_open(int folder, const char* path, int flags);
Ask ask_to_open(int flags, mode_t mode);

/// As openat.
int open_at(int folder, const char* path, int flags, mode_t mode);

}  // namespace hither::preload
