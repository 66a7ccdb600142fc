#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "server/data_folder.h"
#include "server/volume_folders.h"

namespace hither::server {

inline constexpr const char* kDefaultVolume = "default";

/// The volumes of one data folder, each on stores of its own. Thread-safe.
class VolumeSet {
 public:
  /// Opens every volume, and makes kDefaultVolume if there is none. A volume whose metadata or objects are
  /// missing is an error, never a fresh start.
  static Result<std::unique_ptr<VolumeSet>> open(const DataFolder& folder, const StoreChoice& stores,
                                                 std::chrono::milliseconds lease_time);

  VolumeSet(const DataFolder& folder, StoreChoice stores, std::chrono::milliseconds lease_time);

  Result<void> create(const std::string& name, chunk::Compression compression);

  /// Null if there is none. A volume lives as long as the set. Does not block.
  [[nodiscard]] Volume* find(const std::string& name) const;

  [[nodiscard]] std::vector<std::string> names() const;

 private:
  Result<void> load(const std::string& name, chunk::Compression compression_if_new);

  const VolumeFolders folders_;
  const std::chrono::milliseconds lease_time_;

  std::mutex creating_;  ///< Taken before `mutex_`.
  mutable std::mutex mutex_;
  std::map<std::string, std::unique_ptr<Volume>> volumes_;
};

}  // namespace hither::server
