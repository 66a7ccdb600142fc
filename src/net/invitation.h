#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "base/result.h"
#include "net/address.h"

namespace hither::net {

/// All that a new client needs to find a server, trust it, and be trusted once.
struct Invitation {
  static constexpr std::size_t kSecretSize = 18;

  Address address;
  std::string authority;  ///< The fingerprint of its certificate.
  std::string secret;

  /// One word: hither://HOST:PORT/TOKEN.
  [[nodiscard]] std::string text() const;

  /// Overlooks white space, and quotes around it.
  static Result<Invitation> parse(std::string_view text);

  /// Whether there is something, and parse() would overlook all of it.
  static bool is_wrapping(std::string_view text);

  bool operator==(const Invitation&) const = default;
};

}  // namespace hither::net
