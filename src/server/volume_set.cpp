#include "server/volume_set.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "kv/memory_store.h"
#include "kv/sqlite_store.h"
#include "object/disk_store.h"
#include "object/memory_store.h"

namespace hither::server {
namespace {

Failure missing(std::string_view what, const std::string& volume, const std::string& path) {
  return fail(ENOENT,
              fmt::format("the {} of the volume '{}' should be in {}, which is missing or empty; mount its "
                          "disk, or restore it from a backup",
                          what, volume, path));
}

bool has_content(const std::string& file) {
  struct stat status{};
  return stat(file.c_str(), &status) == 0 && status.st_size > 0;
}

}  // namespace

VolumeSet::VolumeSet(const DataFolder& folder, StoreChoice stores, std::chrono::milliseconds lease_time)
    : folder_(folder.path() + "/volumes"),
      server_id_(folder.authority().identity().key.id()),
      stores_(std::move(stores)),
      lease_time_(lease_time) {}

Result<std::unique_ptr<VolumeSet>> VolumeSet::open(const DataFolder& folder, const StoreChoice& stores,
                                                   std::chrono::milliseconds lease_time) {
  HITHER_ASSIGN(const StoreChoice settled, settle_stores(folder.path(), stores));
  auto set = std::make_unique<VolumeSet>(folder, settled, lease_time);
  HITHER_TRY(make_folders(set->folder_));
  HITHER_ASSIGN(const std::vector<std::string> names, list_folder(set->folder_));
  for (const std::string& name : names) {
    if (net::check_name(name)) {
      HITHER_TRY(set->load(name, VolumeOptions().compression));
    }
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
  // The mark is written last, and tells a creation that a crash cut short from a volume that lost a store.
  const std::string mark = folder_of(name) + "/complete";
  const bool complete = has_content(mark);
  HITHER_TRY(make_folders(folder_of(name)));
  HITHER_ASSIGN(auto objects, open_objects(name, complete));
  HITHER_ASSIGN(auto metadata, open_metadata(name, complete));
  HITHER_ASSIGN(
      auto volume,
      open_chunked_volume(std::move(metadata), std::move(objects),
                          {.name = name, .lease_time = lease_time_, .compression = compression_if_new}));
  if (!complete) {
    HITHER_TRY(replace_file(mark, "This volume has its stores.\n"));
  }
  const std::scoped_lock lock(mutex_);
  volumes_.emplace(name, std::move(volume));
  return {};
}

Result<std::shared_ptr<kv::Store>> VolumeSet::open_metadata(const std::string& name, bool must_exist) const {
  if (stores_.metadata_in_memory) {
    return kv::make_memory_store();
  }
  const std::string path = folder_of(name) + "/metadata.sqlite";
  if (must_exist && !has_content(path)) {
    return missing("metadata", name, path);
  }
  HITHER_ASSIGN(std::shared_ptr<kv::Store> store, kv::open_sqlite_store(path));
  return store;
}

Result<std::shared_ptr<object::Store>> VolumeSet::open_objects(const std::string& name,
                                                               bool must_exist) const {
  if (stores_.objects_in_memory) {
    return object::make_memory_store();
  }
  // The server's id keeps servers that are given the same folder apart.
  const std::string path = stores_.objects_folder.empty()
                               ? folder_of(name) + "/objects"
                               : fmt::format("{}/{}/{}", stores_.objects_folder, server_id_, name);
  if (must_exist) {
    if (const auto names = list_folder(path); !names || names->empty()) {
      return missing("objects", name, path);
    }
  }
  HITHER_TRY(make_folders(path));
  HITHER_ASSIGN(std::shared_ptr<object::Store> store, object::open_disk_store(path));
  return store;
}

}  // namespace hither::server
