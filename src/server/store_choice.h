#pragma once

#include <string>

#include "base/result.h"

namespace hither::server {

/// Where a server keeps its volumes' metadata and objects.
struct StoreChoice {
  bool metadata_in_memory = false;
  bool objects_in_memory = false;
  std::string objects_folder;  ///< Absolute. Empty for the data folder.

  bool operator==(const StoreChoice&) const = default;
};

/// Reconciles `asked` with what the data folder was last served with: an empty objects folder means the
/// recorded one, and a switch between disk and memory is EINVAL, as it would hide or strand files.
Result<StoreChoice> settle_stores(const std::string& data_folder, StoreChoice asked);

Result<void> record_stores(const std::string& data_folder, const StoreChoice& choice);

}  // namespace hither::server
