#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "net/address.h"

namespace hither::cli {

struct ProxyCommand {
  std::string data_folder;
  std::vector<std::string> invitations;
  net::Address listen{.host = "127.0.0.1", .port = net::kDefaultPort + 1};
  std::optional<net::Address> advertise;  ///< Port 0 means the one listened on.
  std::uint64_t cache_size = 10 * kGiB;
  std::optional<net::Address> metrics;
};

Result<void> run(const ProxyCommand& command);

}  // namespace hither::cli
