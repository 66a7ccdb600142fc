#pragma once

#include <string_view>

#include "base/result.h"
#include "s3/abilities.h"
#include "s3/client.h"

namespace hither::s3 {

/// How the keys of the probe's short-lived objects go on after the location's prefix.
inline constexpr std::string_view kProbePrefix = "probe-";

/// Lists, writes, reads and deletes below the client's prefix, and finds out what the store enforces. An
/// error is a sentence with the cause and the next step.
Result<Abilities> probe(Client& client);

}  // namespace hither::s3
