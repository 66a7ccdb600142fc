#pragma once

#include "agent/request.h"

/// From paths to inodes and back, as the kernel does it for a mount.
namespace hither::agent {

struct Found {
  client::Attributes directory;  ///< Where `name` was looked up.
  std::string name;              ///< Empty if the path had none. It may be "." or "..".
  client::Attributes file;
  bool ends_with_slash = false;
  DescriptionRef description;  ///< If the path is only a descriptor.

  [[nodiscard]] bool exists() const { return file.inode != kNoInode; }
  [[nodiscard]] bool has_own_name() const { return !std::string_view("..").starts_with(name); }
};

/// The last name need not exist. Fails with wire::kElsewhere, and the rest of the path as its message, where
/// the path leaves the volume.
Result<Found> walk(Request& request);

/// The request's other path, which leaves with wire::kOtherElsewhere.
Result<Found> walk_other(Request& request);

/// ENOENT unless it exists.
Result<Found> walk_to_file(Request& request);

/// From the top, with a slash before each name.
Result<std::string> find_path(Request& request, InodeId inode);

}  // namespace hither::agent
