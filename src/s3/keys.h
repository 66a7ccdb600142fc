#pragma once

#include <optional>
#include <string>

#include "s3/text.h"

namespace hither::s3 {

/// None of the three may be logged.
struct Keys {
  std::string id;
  std::string secret;
  std::string token;  ///< Of temporary keys.
  std::optional<Time> expiry;
};

}  // namespace hither::s3
