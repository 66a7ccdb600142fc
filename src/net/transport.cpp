#include "net/transport.h"

#include <fmt/core.h>

#include <cstdlib>

#include "base/bytes.h"

namespace hither::net {

Result<Transport> parse_transport(std::string_view name) {
  if (name == "tcp") {
    return Transport::kTcp;
  }
  if (name == "quic") {
    return Transport::kQuic;
  }
  if (name == "auto") {
    return Transport::kAuto;
  }
  return fail(EINVAL, fmt::format("'{}' is not offered; use tcp, quic or auto", printable(name)));
}

Result<Transport> usual_transport() {
  const char* chosen = secure_getenv("HITHER_TRANSPORT");
  if (chosen == nullptr || *chosen == '\0') {
    return Transport::kUsual;
  }
  Result<Transport> named = parse_transport(chosen);
  return named ? named : fail(EINVAL, "HITHER_TRANSPORT: " + named.error().message);
}

}  // namespace hither::net
