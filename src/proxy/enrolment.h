#pragma once

#include <map>
#include <string>
#include <vector>

#include "client/profile.h"

namespace hither::proxy {

/// Redeems each invitation that has no profile in `folders` yet. Returns the profiles by name, one for each
/// volume that the proxy has ever joined: that of the last invitation given, or else the newest.
Result<std::map<std::string, client::Profile>> enrol(const client::Folders& folders,
                                                     const std::vector<std::string>& invitations);

}  // namespace hither::proxy
