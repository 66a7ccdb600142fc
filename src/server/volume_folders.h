#pragma once

#include <string>
#include <vector>

#include "net/authority.h"
#include "server/store_choice.h"
#include "server/volume.h"

namespace hither::server {

/// Where the volumes of a server's folder, or of a backup, have their stores. Thread-safe.
class VolumeFolders {
 public:
  VolumeFolders(const std::string& top, const net::Identity& authority, StoreChoice stores);

  [[nodiscard]] Result<std::vector<std::string>> names() const;

  /// Makes the stores of a volume that is not complete. Those of one that is must exist.
  [[nodiscard]] Result<VolumeStores> open(const std::string& name) const;

  /// Comes last, and tells a creation that a crash cut short from a volume that lost a store.
  [[nodiscard]] Result<void> mark_complete(const std::string& name) const;
  [[nodiscard]] bool is_complete(const std::string& name) const;

 private:
  [[nodiscard]] Result<std::shared_ptr<kv::Store>> open_metadata(const std::string& name,
                                                                 bool must_exist) const;
  [[nodiscard]] Result<std::shared_ptr<object::Store>> open_objects(const std::string& name,
                                                                    bool must_exist) const;
  [[nodiscard]] std::string folder_of(const std::string& name) const { return folder_ + "/" + name; }

  std::string folder_;
  std::string server_id_;
  StoreChoice stores_;
};

}  // namespace hither::server
