#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "client/entry_map.h"
#include "fs/manifest.h"
#include "fs/names.h"
#include "fs/policy.h"
#include "fs/range_set.h"
#include "fs/transaction.h"
#include "proto/wire.pb.h"

namespace hither::client {

using LeaseMode = proto::LeaseMode;

/// What is known of a directory: every entry whose cookie is in `known`. Any other name there is absent.
/// Local changes fall only in known ranges, so a page from the server can never undo one.
struct Listing {
  EntryMap entries;
  fs::RangeSet known;

  [[nodiscard]] std::optional<fs::Child> find(fs::Cookie cookie, std::string_view name) const {
    const auto found = entries.find({cookie, std::string(name)});
    return found == entries.end() ? std::nullopt : std::optional(found->second);
  }
};

/// An inode under a lease, with this client's unsent changes applied.
struct Node {
  proto::Inode record;
  fs::Manifest manifest;
  std::uint64_t manifest_known = 0;  ///< Up to this offset.
  std::unique_ptr<Listing> listing;  ///< Of every directory.
  std::vector<proto::Lock> foreign_locks;
  std::unique_ptr<const fs::Clearance> clearance;  ///< Null unless the server has rules for this client.

  std::uint64_t stamp = 0;
  std::uint64_t granted = 0;  ///< Orders grants as `last_use` does uses, whatever version they are of.
  LeaseMode mode = proto::LEASE_NONE;
  bool recalled = false;  ///< It may be read until its changes are sent, but changed no more.

  /// It is gone from the server, and stays here only for programs that still refer to it.
  bool deleted = false;
  bool forgotten = false;

  bool prefetched = false;     ///< Its content has been asked for on a guess, and not read yet.
  bool content_seen = false;   ///< Its content has been read, written or prefetched.
  std::uint64_t last_use = 0;  ///< 0 if no call has needed it.
  Instant looked_up;           ///< An open may follow soon after.

  [[nodiscard]] bool has(LeaseMode wanted) const {
    return wanted == proto::LEASE_EXCLUSIVE ? mode == wanted && !recalled : true;
  }
  [[nodiscard]] bool has_manifest() const { return manifest_known == fs::kEndOfFile; }
  void forget_manifest() {
    manifest = {};
    manifest_known = 0;
  }
};

}  // namespace hither::client
