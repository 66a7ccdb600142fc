#include "server/volume_folders.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <sstream>

#include "base/file.h"
#include "kv/memory_store.h"
#include "kv/sqlite_store.h"
#include "net/authority.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

bool has_content(const std::string& file) {
  struct stat status{};
  return stat(file.c_str(), &status) == 0 && status.st_size > 0;
}

}  // namespace

Result<std::vector<std::string>> VolumeFolders::keys() const {
  HITHER_TRY(make_folders(folder_));
  HITHER_ASSIGN(std::vector<std::string> keys, list_folder(folder_));
  std::erase_if(keys, [](const std::string& key) { return !net::check_name(name_of_tenant(key)); });
  return keys;
}

Result<VolumeStores> VolumeFolders::open(const std::string& key) {
  HITHER_TRY(make_folders(folder_of(key)));
  VolumeStores stores;
  HITHER_ASSIGN(stores.objects, objects_.open(key, is_complete(key)));
  HITHER_ASSIGN(stores.metadata, open_metadata(key, is_complete(key)));
  return stores;
}

bool VolumeFolders::is_complete(const std::string& key) const {
  return has_content(folder_of(key) + "/complete");
}

Result<std::optional<Retirement>> VolumeFolders::retirement(const std::string& key) {
  const Result<std::string> text = read_file(folder_of(key) + "/retired");
  if (!text) {
    return text.error().code == ENOENT ? Result<std::optional<Retirement>>() : fail(text.error());
  }
  std::istringstream words(*text);
  std::string state;
  VolumeSummary last;
  words >> state >> last.bytes >> last.inodes >> last.snapshots >> last.stored_bytes >> last.history_bytes;
  return Retirement{.purged = state == "purged", .last = last};
}

Result<void> VolumeFolders::mark_retired(const std::string& key, const Retirement& retirement) {
  const VolumeSummary& last = retirement.last;
  HITHER_TRY(make_folders(folder_of(key)));
  return replace_file(folder_of(key) + "/retired",
                      fmt::format("{} {} {} {} {} {}\n", retirement.purged ? "purged" : "kept", last.bytes,
                                  last.inodes, last.snapshots, last.stored_bytes, last.history_bytes));
}

Result<void> VolumeFolders::mark_in_service(const std::string& key) {
  if (!is_complete(key)) {
    HITHER_TRY(replace_file(folder_of(key) + "/complete", "This volume has its stores.\n"));
  }
  const std::string path = folder_of(key) + "/retired";
  if (unlink(path.c_str()) != 0) {
    return errno == ENOENT ? Result<void>() : fail_with_errno("cannot remove " + path);
  }
  return sync_folder(folder_of(key));
}

Result<void> VolumeFolders::erase_stores(const std::string& key) {
  HITHER_TRY(objects_.erase(key));
  HITHER_ASSIGN(const std::vector<std::string> parts, list_folder(folder_of(key)));
  for (const std::string& part : parts) {
    if (part != "retired") {
      HITHER_TRY(erase_tree(folder_of(key) + "/" + part));
    }
  }
  return {};
}

std::function<bool()> VolumeFolders::tenure_of(const std::string& /*key*/) {
  return [] { return true; };
}

Result<std::shared_ptr<kv::Store>> VolumeFolders::open_metadata(const std::string& key,
                                                                bool must_exist) const {
  if (metadata_in_memory_) {
    return kv::make_memory_store();
  }
  const std::string path = folder_of(key) + "/metadata.sqlite";
  if (must_exist && !has_content(path)) {
    return store_is_missing("metadata", key, path);
  }
  HITHER_ASSIGN(std::shared_ptr<kv::Store> store, kv::open_sqlite_store(path));
  return store;
}

}  // namespace hither::server
