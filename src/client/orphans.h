#pragma once

#include <string>
#include <vector>

#include "client/options.h"
#include "net/connection.h"

namespace hither::client {

/// The random bytes in a session's secret, which in hexadecimal is also the name of its journal.
inline constexpr std::size_t kSecretSize = 16;

/// Sends what dead clients left in the folder `journals`, each as its own session, and ends those sessions.
/// Returns what the user should be told. A journal that cannot be sent stays where it is.
Result<std::vector<std::string>> replay_orphans(const net::Dial& dial, const Options& options,
                                                const VolumeKey& key, const std::string& journals);

}  // namespace hither::client
