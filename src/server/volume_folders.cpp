#include "server/volume_folders.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "base/file.h"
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

VolumeFolders::VolumeFolders(const std::string& top, const net::Identity& authority, StoreChoice stores)
    : folder_(top + "/volumes"), server_id_(authority.key.id()), stores_(std::move(stores)) {}

Result<std::vector<std::string>> VolumeFolders::names() const {
  HITHER_TRY(make_folders(folder_));
  HITHER_ASSIGN(std::vector<std::string> names, list_folder(folder_));
  std::erase_if(names, [](const std::string& name) { return !net::check_name(name); });
  return names;
}

Result<VolumeStores> VolumeFolders::open(const std::string& name) const {
  HITHER_TRY(make_folders(folder_of(name)));
  VolumeStores stores;
  HITHER_ASSIGN(stores.objects, open_objects(name, is_complete(name)));
  HITHER_ASSIGN(stores.metadata, open_metadata(name, is_complete(name)));
  return stores;
}

Result<void> VolumeFolders::mark_complete(const std::string& name) const {
  return is_complete(name) ? Result<void>()
                           : replace_file(folder_of(name) + "/complete", "This volume has its stores.\n");
}

bool VolumeFolders::is_complete(const std::string& name) const {
  return has_content(folder_of(name) + "/complete");
}

Result<std::shared_ptr<kv::Store>> VolumeFolders::open_metadata(const std::string& name,
                                                                bool must_exist) const {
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

Result<std::shared_ptr<object::Store>> VolumeFolders::open_objects(const std::string& name,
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
