#pragma once

#include "proto/commands.pb.h"
#include "server/sessions/leased_tree.h"

/// What a publication must meet.
namespace hither::server {

inline constexpr int kMostItems = 4096;
inline constexpr int kMostFoldersAbove = 4 * kMostItems;

/// All but its content.
Result<void> check_publication(const proto::Publish& request);

/// Whether the item may take the place of `old`, which is at `path`.
Result<void> check_condition(LeasedTree& tree, const proto::Publication& item,
                             const std::optional<fs::Child>& old, const std::string& path);

/// What must be the same in a repeat of a publication.
proto::Publish essence_of(const proto::Publish& request);

}  // namespace hither::server
