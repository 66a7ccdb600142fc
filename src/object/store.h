#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::object {

/// A name that has never been used, spread by a random prefix.
std::string unique_name();

/// Immutable runs of bytes, by name. Thread-safe.
class Store {
 public:
  virtual ~Store() = default;

  /// Stores the parts end to end, under a name from unique_name(). Whole and durable on return.
  virtual Result<void> put(const std::string& name, std::span<const std::string_view> parts) = 0;

  /// Exactly that range. ENOENT for an unknown object, EIO for one that is too short.
  virtual Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) = 0;

  /// Succeeds for an unknown object too.
  virtual Result<void> remove(const std::string& name) = 0;

  virtual Result<std::uint64_t> free_bytes() = 0;
};

}  // namespace hither::object
