#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::kv {

/// Commits count from 1. Version 0 is the empty store.
using Version = std::uint64_t;
using Epoch = std::uint64_t;

inline constexpr Version kLatest = std::numeric_limits<Version>::max();

struct Value {
  std::string bytes;
  Version version = 0;  ///< The commit that wrote it.
};

struct Row {
  std::string key;
  std::string bytes;
};

struct Mutation {
  std::string key;
  std::optional<std::string> bytes;  ///< Nothing erases the key.
  /// False for bookkeeping whose past nobody reads: the value that this replaces is dropped.
  bool keep_history = true;
};

/// The versions that must stay readable.
struct Kept {
  Version from = 0;             ///< This one, and all later ones.
  std::vector<Version> pinned;  ///< In order.

  /// Whether one is at least `since` and below `until`.
  [[nodiscard]] bool any_in(Version since, Version until) const {
    const auto pin = std::ranges::lower_bound(pinned, since);
    return until > from || (pin != pinned.end() && *pin < until);
  }
};

/// How far a walk through the past has come.
struct Pruning {
  std::string key;
  Version until = 0;
  std::uint64_t dropped = 0;
  bool done = false;
};

/// An ordered map of bytes that remembers its past. Keys compare as unsigned bytes. Each read sees one
/// version, and never waits for a commit to reach the disk. A remote store that cannot be reached is EAGAIN,
/// which says nothing about what it holds. Thread-safe.
class Store {
 public:
  virtual ~Store() = default;

  /// Makes the caller the only writer: commits under every earlier epoch fail from now on.
  virtual Result<Epoch> begin_epoch() = 0;

  /// Whether each call is a round trip to another machine, so that it pays to gather reads.
  [[nodiscard]] virtual bool is_remote() const { return false; }

  virtual Result<Version> latest_version() = 0;
  virtual Result<std::optional<Value>> get(std::string_view key, Version at) = 0;
  virtual Result<std::vector<std::optional<Value>>> get_many(std::span<const std::string> keys,
                                                             Version at) = 0;

  /// The first `limit` rows with `begin` <= key < `end`, in order.
  virtual Result<std::vector<Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                        Version at) = 0;

  /// All or nothing, and durable on return. No key may appear twice, and none is longer than 2,048 bytes.
  /// ESTALE if the epoch is over.
  virtual Result<Version> commit(Epoch epoch, std::span<const Mutation> batch) = 0;

  /// Looks at about `limit` more replaced values, and drops those that no kept version shows. They then read
  /// as absent. Makes no new version. ESTALE if the epoch is over.
  virtual Result<Pruning> prune(Epoch epoch, const Kept& kept, Pruning so_far, std::size_t limit) = 0;
};

}  // namespace hither::kv
