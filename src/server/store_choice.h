#pragma once

#include <cstdint>
#include <string>

#include "base/result.h"

namespace hither::server {

/// Where a server keeps its volumes' metadata and objects.
struct StoreChoice {
  bool metadata_in_memory = false;
  bool objects_in_memory = false;
  std::uint64_t memory_size = 0;  ///< For the objects of all volumes. 0 is half of the memory.
  std::string objects_folder;     ///< Absolute. Empty for the data folder.
  std::string postgres_url;       ///< May hold a password. Empty for SQLite or memory.
  std::string s3_url;             ///< Empty for a folder or memory.
  bool instance_role = false;     ///< Whether the bucket's keys may come from the machine's role.
  std::string export_folder;      ///< Served in place as the default volume. Empty for none.

  bool operator==(const StoreChoice&) const = default;
};

/// What a data folder remembers of its stores. Never the database's URL.
struct StoreRecord {
  std::string bucket;  ///< Its s3:// URL, if there is one.
  std::string id;  ///< Names the folder or prefix of the objects, and a cluster. Empty until it has served.
};

struct SettledStores {
  StoreChoice choice;
  StoreRecord record;
};

/// Whether the folder to export, if any, can be served from that data folder. Changes nothing.
Result<void> check_export(const std::string& data_folder, const StoreChoice& asked);

/// Reconciles `asked` with what the data folder was last served with: an empty objects folder means the
/// recorded one, and a switch between kinds of store is EINVAL, as it would hide or strand files.
Result<SettledStores> settle_stores(const std::string& data_folder, StoreChoice asked);

Result<void> record_stores(const std::string& data_folder, const StoreChoice& choice,
                           const StoreRecord& record);

}  // namespace hither::server
