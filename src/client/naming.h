#pragma once

#include "client/calls.h"

namespace hither::client {

struct Naming {
  InodeId parent{};
  std::string name;
};

/// Exact for a directory, except the top of a snapshot. For anything else, where it was last given a name.
/// ENOENT if it has none left.
Result<Naming> get_naming(Core& core, Call& call, InodeId inode);

}  // namespace hither::client
