#pragma once

#include <cstdint>
#include <vector>

#include "e2e/files.h"

/// What a server or a client keeps on the local disk.
namespace hither::e2e {

/// The regular files, the largest first and then by name. Their owner may be running: a file that it removes
/// meanwhile is left out.
std::vector<Path> files_below(const Path& folder);

/// Changes a few bytes in the middle of each file that is larger than `size`, of which there must be one.
void damage_files_over(std::uint64_t size, const Path& folder);

}  // namespace hither::e2e
