#pragma once

#include <string_view>

#include "base/result.h"

/// What every store agrees on about names, and its errors about them.
namespace hither::object {

/// Whether unique_name() could have made it. No other name is ever stored, so none can lead out of a folder.
[[nodiscard]] bool is_valid_name(std::string_view name);

[[nodiscard]] Failure invalid_name(std::string_view name);    ///< EINVAL
[[nodiscard]] Failure unknown_object(std::string_view name);  ///< ENOENT
[[nodiscard]] Failure short_object(std::string_view name);    ///< EIO

}  // namespace hither::object
