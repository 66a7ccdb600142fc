#pragma once

#include <string>

namespace hither::cli {

/// As in "0.1.0".
std::string release();

/// The release, then a line for the version of the protocol and for that of each stored format.
std::string version_text();

}  // namespace hither::cli
