#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::s3 {

/// Where an HTTP service is.
struct Endpoint {
  std::string scheme;     ///< http or https
  std::string authority;  ///< As the Host header has it: in lower case, and with no default port.
  std::string path;       ///< Empty, or with a slash first and none last.

  [[nodiscard]] std::string origin() const { return scheme + "://" + authority; }

  /// With no port. An IPv6 address keeps its brackets.
  [[nodiscard]] std::string_view host() const;
  [[nodiscard]] bool is_ip_address() const;
  [[nodiscard]] bool is_loopback() const;
};

/// Drops a query. Empty for any other scheme, and for a URL with a user or a password.
[[nodiscard]] std::optional<Endpoint> parse_endpoint(std::string_view url);

struct Location {
  std::string bucket;
  std::string prefix;  ///< Empty, or with a slash last and none first.

  [[nodiscard]] std::string url() const;
};

/// s3://BUCKET or s3://BUCKET/PREFIX. The error does not repeat the URL, in which someone may have put keys.
Result<Location> parse_location(std::string_view url);

}  // namespace hither::s3
