#include "server/volume_set.h"

#include <fmt/core.h>

namespace hither::server {

VolumeSet::VolumeSet(const DataFolder& folder, StoreChoice stores, std::chrono::milliseconds lease_time)
    : folders_(folder.path(), folder.authority().identity(), std::move(stores)), lease_time_(lease_time) {}

Result<std::unique_ptr<VolumeSet>> VolumeSet::open(const DataFolder& folder, const StoreChoice& stores,
                                                   std::chrono::milliseconds lease_time) {
  HITHER_ASSIGN(const StoreChoice settled, settle_stores(folder.path(), stores));
  auto set = std::make_unique<VolumeSet>(folder, settled, lease_time);
  HITHER_ASSIGN(const std::vector<std::string> names, set->folders_.names());
  for (const std::string& name : names) {
    HITHER_TRY(set->load(name, VolumeOptions().compression));
  }
  if (set->volumes_.empty()) {
    HITHER_TRY(set->load(kDefaultVolume, VolumeOptions().compression));
  }
  // Only now, so that a mistyped objects folder is not remembered.
  HITHER_TRY(record_stores(folder.path(), settled));
  return set;
}

Result<void> VolumeSet::create(const std::string& name, chunk::Compression compression) {
  HITHER_TRY(net::check_name(name));
  const std::scoped_lock lock(creating_);
  if (find(name) != nullptr) {
    return fail(EEXIST,
                fmt::format("the volume '{}' already exists; change it with 'hither volume set'", name));
  }
  return load(name, compression);
}

Volume* VolumeSet::find(const std::string& name) const {
  const std::scoped_lock lock(mutex_);
  const auto found = volumes_.find(name);
  return found == volumes_.end() ? nullptr : found->second.get();
}

std::vector<std::string> VolumeSet::names() const {
  const std::scoped_lock lock(mutex_);
  std::vector<std::string> names;
  names.reserve(volumes_.size());
  for (const auto& [name, volume] : volumes_) {
    names.push_back(name);
  }
  return names;
}

Result<void> VolumeSet::load(const std::string& name, chunk::Compression compression_if_new) {
  HITHER_ASSIGN(VolumeStores stores, folders_.open(name));
  HITHER_ASSIGN(
      auto volume,
      open_chunked_volume(std::move(stores.metadata), std::move(stores.objects),
                          {.name = name, .lease_time = lease_time_, .compression = compression_if_new}));
  HITHER_TRY(folders_.mark_complete(name));
  const std::scoped_lock lock(mutex_);
  volumes_.emplace(name, std::move(volume));
  return {};
}

}  // namespace hither::server
