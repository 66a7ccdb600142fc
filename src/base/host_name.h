#pragma once

#include <string>

namespace hither {

/// This machine's, or "unknown".
std::string host_name();

}  // namespace hither
