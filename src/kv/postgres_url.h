#pragma once

#include <chrono>
#include <string>
#include <utility>
#include <vector>

#include "base/result.h"

namespace hither::kv::postgres {

/// An empty field is left to libpq and its environment.
struct Host {
  std::string name;
  std::string address;
  std::string port;
};

/// What a URL says. The hosts are apart from the rest, so that each can be tried with a deadline of its own.
struct Url {
  std::string shown;        ///< Redacted.
  std::vector<Host> hosts;  ///< At least one.
  std::vector<std::pair<std::string, std::string>> settings;
  std::chrono::seconds connect_timeout{2};
};

/// EINVAL, with none of the text in its message, for a URL that libpq would refuse or in which it could take
/// part of a password for something else.
Result<Url> parse_url(const std::string& text);

}  // namespace hither::kv::postgres
