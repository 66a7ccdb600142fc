#pragma once

#include <string_view>

namespace hither::fuse {

/// What metrics call a request, given as it came from the device. Empty for the kernel's own housekeeping.
std::string_view operation_name(const void* request);

}  // namespace hither::fuse
