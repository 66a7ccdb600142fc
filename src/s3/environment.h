#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hither::s3 {

/// NAME=VALUE. Of two with one name the later counts, and an empty value is as good as none.
using Environment = std::vector<std::string>;

[[nodiscard]] Environment process_environment();

/// Empty if it is not set.
[[nodiscard]] std::string variable(const Environment& environment, std::string_view name);

}  // namespace hither::s3
