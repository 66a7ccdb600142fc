#pragma once

#include "preload/mounts.h"

/// In a volume, the kernel's working directory is a removed folder whose name says which mount and inode it
/// stands for. So it passes through fork and exec, and a call that the library misses fails in it.
namespace hither::preload {

struct WorkingFolder {
  Mount* mount = nullptr;  ///< Null if it is local.
  std::uint64_t inode = 0;
};

WorkingFolder working_folder();

/// After the kernel's has changed.
void note_working_folder(const WorkingFolder& folder);
void forget_working_folder();

}  // namespace hither::preload
