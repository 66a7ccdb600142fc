#pragma once

#include "server/chunked/places.h"

/// A snapshot is an entry on its folder's shelf that names a version of the volume. No two name the same.
namespace hither::server {

struct FolderSnapshot {
  InodeId folder{};
  proto::Snapshot snapshot;
};

/// The first and the end key of all shelves.
std::pair<std::string, std::string> shelf_keys();

/// Of a whole volume, or of one folder. The oldest come first.
std::vector<FolderSnapshot> list_snapshots(Records& records, InodeId folder = kNoInode);

/// Of the records' next version, so that commit must come before any other snapshot.
Result<proto::Snapshot> create_snapshot(Tree& tree, kv::Version next_version, InodeId folder,
                                        const std::string& name, const proto::Time& now);

Result<kv::Version> find_snapshot(Tree& tree, InodeId folder, const std::string& name);

/// By NAME, if only one folder has a snapshot of that name, or by FOLDER/NAME.
Result<Spot> choose_snapshot(Places& places, Records& records, const std::string& wanted);

}  // namespace hither::server
