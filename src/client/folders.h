#pragma once

#include <string>

#include "base/result.h"

namespace hither::client {

/// Hither's own folders for one user. They need not exist yet.
struct Folders {
  std::string config;
  std::string cache;
  std::string state;
  std::string runtime;
  std::string data;

  /// From the XDG variables, or their usual defaults.
  static Result<Folders> from_environment();

  /// An independent client, with everything below `root`.
  static Folders under(const std::string& root);
};

}  // namespace hither::client
