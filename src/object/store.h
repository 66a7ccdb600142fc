#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::object {

/// The code of a failure that proves nothing about the object: the store is down, or refuses us. Try again
/// later. A put that fails so may still store its object. Only ENOENT and EIO are evidence of damage.
inline constexpr int kUnavailable = EAGAIN;

/// A request that anyone may send to the store until it expires. A secret: never log it.
struct Presigned {
  std::string url;
  std::vector<std::string> headers;  ///< To be sent with it, each as "name: value".
};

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

  /// Does no network I/O.
  virtual Result<std::uint64_t> free_bytes() = 0;

  /// Whether each call crosses a network, so that few large ones beat many small ones.
  [[nodiscard]] virtual bool is_remote() const { return false; }

  /// Lets its holder read any range of the object. Empty if the store offers no such thing. Does no I/O.
  [[nodiscard]] virtual std::optional<Presigned> presign_get(const std::string& /*name*/,
                                                             std::chrono::seconds /*lifetime*/) {
    return std::nullopt;
  }

  /// Lets its holder store the one content that has this length and this raw SHA-256, so that a replay cannot
  /// change the object, though it can bring back a removed one. An upload that starts within the lifetime may
  /// end after it. Empty unless the store has been seen to enforce that. Does no I/O.
  [[nodiscard]] virtual std::optional<Presigned> presign_put(const std::string& /*name*/,
                                                             std::uint64_t /*length*/,
                                                             std::string_view /*sha256*/,
                                                             std::chrono::seconds /*lifetime*/) {
    return std::nullopt;
  }
};

}  // namespace hither::object
