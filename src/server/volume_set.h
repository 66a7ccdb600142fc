#pragma once

#include <chrono>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "server/data_folder.h"
#include "server/volume_folders.h"

namespace hither::server {

inline constexpr const char* kDefaultVolume = "default";

/// The volumes of one data folder, each on stores of its own, by tenant key. A volume is lent out only for
/// the length of a callback, and a retirement waits for those. Thread-safe.
class VolumeSet {
 public:
  /// One volume, whatever has become of it.
  struct View {
    Volume* volume = nullptr;              ///< Null unless it is in service.
    std::optional<Retirement> retirement;  ///< Set unless it is in service.
  };

  /// Opens every volume in service, and makes kDefaultVolume if there has never been one. A volume whose
  /// metadata or objects are missing is an error, never a fresh start.
  static Result<std::unique_ptr<VolumeSet>> open(const DataFolder& folder, const StoreChoice& stores,
                                                 std::chrono::milliseconds lease_time);

  VolumeSet(const DataFolder& folder, StoreChoice stores, std::chrono::milliseconds lease_time);

  Result<void> create(const std::string& name, const VolumeSettings& settings);

  /// These two take a name or an id_of_tenant(). Returns the clients whose latest work it could not get.
  Result<std::vector<std::string>> retire(const std::string& name, bool purge, const Progress& progress);
  Result<void> revive(const std::string& name, const Progress& progress);

  /// Of retired and purged volumes too.
  [[nodiscard]] std::vector<std::string> keys() const;

  /// Of the volume in service that has this name.
  [[nodiscard]] Result<std::string> key_of(const std::string& name) const;

  /// For one of keys(). `work` may take long.
  Result<void> visit(const std::string& key, const std::function<Result<void>(const View&)>& work);

  /// Like visit(), for the volume in service that has this name.
  Result<void> use(const std::string& name, const std::function<Result<void>(Volume&)>& work);

  /// For a client's key. Does not block, and neither may `work`. An error is what to tell the client.
  Result<void> admit(const std::string& key, const std::function<void(Volume&)>& work) const;

  /// Only within visit(), and not of a purged volume.
  Result<VolumeStores> stores_of(const std::string& key);

 private:
  struct Tenant {
    std::unique_ptr<Volume> volume;
    std::optional<Retirement> retirement;
    VolumeStores stores;  ///< They outlast a retirement, because they may be in memory.
    int visitors = 0;
    bool claimed = false;  ///< Its fate is changing, and visitors wait.
  };

  Result<void> load(const std::string& key, const VolumeSettings& settings_if_new);
  Result<void> adopt(const std::string& key);
  [[nodiscard]] Result<std::string> choose(const std::string& name,
                                           const std::function<bool(const Tenant&)>& fits) const;
  Result<void> exclusively(const std::string& key, const Progress& progress,
                           const std::function<Result<void>(Tenant&)>& change);
  Result<std::vector<std::string>> flush(const std::string& key, const Progress& progress);
  Result<void> close(const std::string& key, Tenant& tenant, bool purge);
  Result<void> reopen(const std::string& key, const Tenant& tenant);

  const VolumeFolders folders_;
  const std::chrono::milliseconds lease_time_;

  // In the order of their taking, after a tenant's claim.
  std::mutex naming_;   ///< Held while a name comes into service.
  std::mutex opening_;  ///< Held while stores are opened.
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::map<std::string, Tenant> tenants_;  ///< None is ever removed.
};

}  // namespace hither::server
