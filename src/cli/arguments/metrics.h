#pragma once

#include "cli/arguments/values.h"

namespace hither::cli {

inline constexpr const char* kMetricsHelp = "Serve /metrics and /healthz there, over plain HTTP";

inline Take take_metrics(std::optional<net::Address>& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(const net::Address address, net::parse_address(value, 0));
    if (address.port == 0 && !value.ends_with(":0")) {
      return fail(EINVAL,
                  fmt::format("'{}' will not do; give a host and a port, as in 127.0.0.1:9400", value));
    }
    into = address;
    return {};
  };
}

inline void add_metrics(CLI::App& app, std::optional<net::Address>& into) {
  add_value(app, "--metrics", "HOST:PORT", kMetricsHelp, take_metrics(into));
}

}  // namespace hither::cli
