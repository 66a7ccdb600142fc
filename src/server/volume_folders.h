#pragma once

#include <optional>
#include <string>
#include <vector>

#include "net/authority.h"
#include "server/store_choice.h"
#include "server/volume.h"

namespace hither::server {

/// What is kept of a volume that is out of service. It stays after a purge, so that the key is never reused.
struct Retirement {
  bool purged = false;
  VolumeSummary last;  ///< Only its sizes and counts are stored.
};

/// Where the volumes of a server's folder, or of a backup, have their stores, by tenant key. Thread-safe.
class VolumeFolders {
 public:
  VolumeFolders(const std::string& top, const net::Identity& authority, StoreChoice stores);

  [[nodiscard]] Result<std::vector<std::string>> keys() const;

  /// Makes the stores of a volume that is not complete. Those of one that is must exist.
  [[nodiscard]] Result<VolumeStores> open(const std::string& key) const;

  /// Comes last, and tells a creation that a crash cut short from a volume that lost a store.
  [[nodiscard]] Result<void> mark_complete(const std::string& key) const;
  [[nodiscard]] bool is_complete(const std::string& key) const;

  /// Nothing for a volume in service.
  [[nodiscard]] Result<std::optional<Retirement>> retirement(const std::string& key) const;
  [[nodiscard]] Result<void> mark_retired(const std::string& key, const Retirement& retirement) const;
  [[nodiscard]] Result<void> unmark_retired(const std::string& key) const;

  /// Of a volume that is marked as purged, and closed. Goes on whatever `progress` returns.
  [[nodiscard]] Result<void> erase_stores(const std::string& key, const Progress& progress) const;

 private:
  [[nodiscard]] std::string objects_of(const std::string& key) const;
  [[nodiscard]] Result<std::shared_ptr<kv::Store>> open_metadata(const std::string& key,
                                                                 bool must_exist) const;
  [[nodiscard]] Result<std::shared_ptr<object::Store>> open_objects(const std::string& key,
                                                                    bool must_exist) const;
  [[nodiscard]] std::string folder_of(const std::string& key) const { return folder_ + "/" + key; }

  std::string folder_;
  std::string server_id_;
  StoreChoice stores_;
};

}  // namespace hither::server
