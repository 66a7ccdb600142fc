#pragma once

#include <string>

#include "cli/volume_path.h"
#include "hither/volume.h"
#include "sdk/failure.h"

namespace hither::cli {

/// A path that a person gave, as the server knows it.
struct Target {
  /// A path inside a mount, whose links are followed, or else NAME:/path. The mount sends what the server
  /// needs to know the path by.
  static Result<Target> find(const std::string& given);

  /// The same, for a name that need not exist in a folder that does.
  static Result<Target> find_new(const std::string& given);

  /// A connection of this process's own.
  [[nodiscard]] Result<sdk::Volume> connect(sdk::Options options = {}) const;

  /// Refuses a path that was given through a read-only mount.
  [[nodiscard]] Result<void> check_writable() const;

  std::string given;
  std::string profile;
  std::string config_folder;
  std::string volume_id;
  sdk::Path path;
  bool read_only = false;
};

}  // namespace hither::cli
