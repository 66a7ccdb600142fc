#pragma once

#include <map>
#include <string>

#include "base/result.h"
#include "s3/environment.h"

namespace hither::s3 {

/// One profile of AWS's shared config and credentials files.
struct Profile {
  std::string name;

  /// By name, in lower case. A setting that is indented below `s3 =` is "s3.NAME".
  std::map<std::string, std::string> settings;

  /// Empty if it is not set.
  [[nodiscard]] std::string get(const std::string& setting) const;
};

/// The profile that AWS_PROFILE names, which must exist, or else "default", which need not.
Result<Profile> read_profile(const Environment& environment);

}  // namespace hither::s3
