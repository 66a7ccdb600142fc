#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::kv {

/// Names one write of a row. Revisions are never reused, even after an erase, and have no order.
using Revision = std::uint64_t;

/// The revision of a row that does not exist.
inline constexpr Revision kAbsent = 0;

/// A swap found another revision than it expected, and changed nothing.
inline constexpr int kSwapLost = ECANCELED;

/// A swap got no answer. It may have applied, and may yet, for as long as its rows have the revisions that it
/// expected.
inline constexpr int kSwapUnknown = EINPROGRESS;

struct Registered {
  std::string key;
  std::string value;
  Revision revision = kAbsent;
};

struct Swap {
  std::string key;
  Revision expected = kAbsent;
  std::optional<std::string> value;  ///< Nothing erases the row.
};

/// A small table that all the servers of a cluster read and write. Each call takes about a second at most,
/// and then is EAGAIN, with nothing changed, or kSwapUnknown. Thread-safe.
class Registry {
 public:
  virtual ~Registry() = default;

  virtual Result<std::optional<Registered>> get(std::string_view key) = 0;

  /// The rows whose keys start with `prefix`, in order, as they all were at one moment.
  virtual Result<std::vector<Registered>> list(std::string_view prefix) = 0;

  /// All or nothing, and durable on return. Returns the revision that every written row now has.
  /// EINVAL if a key appears twice, or if a row that is expected to be absent is not given a value.
  virtual Result<Revision> swap(std::span<const Swap> swaps) = 0;
};

/// A row of the registry, and the value that it must have for a store to be written. Each commit holds the
/// row while it lasts, and a swap of it waits for that: so keep heartbeats in another row.
struct Guard {
  std::string key;
  std::string value;
};

/// For implementations: the EINVAL of Registry::swap(), and its kSwapLost.
Result<void> check_swaps(std::span<const Swap> swaps);
[[nodiscard]] Failure swap_is_lost();

}  // namespace hither::kv
