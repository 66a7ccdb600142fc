#pragma once

#include <expected>
#include <string>
#include <utility>

namespace hither::sdk {

/// Why a call failed. Beside the usual errnos:
///
///   ETIMEDOUT  the server was out of reach for Options::patience. A change may or may not have happened.
///   EINTR      Options::interrupted said so. The same holds.
///   ENODEV     the volume has been retired.
///   EACCES     the server refuses this client.
///   ENOKEY     the volume is encrypted, and Options gave no passphrase.
struct Error {
  Error(int errno_value, std::string sentence) : code(errno_value), message(std::move(sentence)) {}

  /// From any error that has an errno and can describe itself.
  template <typename Other>
    requires requires(const Other& other) { other.describe(); }
  Error(const Other& other) : Error(other.code, other.describe()) {}

  int code;             ///< An errno.
  std::string message;  ///< For a person. Never empty.
};

/// No call throws, except where memory or threads run out.
template <typename T>
using Result = std::expected<T, Error>;

}  // namespace hither::sdk
