#pragma once

#include <string>
#include <string_view>

#include "base/result.h"
#include "s3/environment.h"
#include "s3/url.h"

namespace hither::s3 {

/// How to reach a bucket. Holds no secret.
struct Settings {
  Location location;
  Endpoint endpoint;
  std::string region;
  bool virtual_host = false;
  std::string ca_bundle;

  /// The endpoint with the bucket in its host or its path. A slash and a key follow.
  [[nodiscard]] Endpoint bucket_endpoint() const;
};

/// From an s3:// URL, the AWS_* variables and the profile, in that order. Sends nothing.
Result<Settings> read_settings(std::string_view url, const Environment& environment);

}  // namespace hither::s3
