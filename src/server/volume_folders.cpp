#include "server/volume_folders.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <future>
#include <sstream>

#include "base/file.h"
#include "kv/memory_store.h"
#include "kv/sqlite_store.h"
#include "object/disk_store.h"
#include "object/memory_store.h"
#include "server/tenant.h"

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

Result<void> erase_all(const std::vector<std::string>& paths) {
  for (const std::string& path : paths) {
    std::error_code error;
    std::filesystem::remove_all(path, error);
    if (error) {
      return fail(error.value(), fmt::format("cannot delete {} of a purged volume ({}); remove it yourself",
                                             path, error.message()));
    }
  }
  return {};
}

}  // namespace

VolumeFolders::VolumeFolders(const std::string& top, const net::Identity& authority, StoreChoice stores)
    : folder_(top + "/volumes"), server_id_(authority.key.id()), stores_(std::move(stores)) {}

Result<std::vector<std::string>> VolumeFolders::keys() const {
  HITHER_TRY(make_folders(folder_));
  HITHER_ASSIGN(std::vector<std::string> keys, list_folder(folder_));
  std::erase_if(keys, [](const std::string& key) { return !net::check_name(name_of_tenant(key)); });
  return keys;
}

Result<VolumeStores> VolumeFolders::open(const std::string& key) const {
  HITHER_TRY(make_folders(folder_of(key)));
  VolumeStores stores;
  HITHER_ASSIGN(stores.objects, open_objects(key, is_complete(key)));
  HITHER_ASSIGN(stores.metadata, open_metadata(key, is_complete(key)));
  return stores;
}

Result<void> VolumeFolders::mark_complete(const std::string& key) const {
  return is_complete(key) ? Result<void>()
                          : replace_file(folder_of(key) + "/complete", "This volume has its stores.\n");
}

bool VolumeFolders::is_complete(const std::string& key) const {
  return has_content(folder_of(key) + "/complete");
}

Result<std::optional<Retirement>> VolumeFolders::retirement(const std::string& key) const {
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

Result<void> VolumeFolders::mark_retired(const std::string& key, const Retirement& retirement) const {
  const VolumeSummary& last = retirement.last;
  HITHER_TRY(make_folders(folder_of(key)));
  return replace_file(folder_of(key) + "/retired",
                      fmt::format("{} {} {} {} {} {}\n", retirement.purged ? "purged" : "kept", last.bytes,
                                  last.inodes, last.snapshots, last.stored_bytes, last.history_bytes));
}

Result<void> VolumeFolders::unmark_retired(const std::string& key) const {
  const std::string path = folder_of(key) + "/retired";
  if (unlink(path.c_str()) != 0) {
    return errno == ENOENT ? Result<void>() : fail_with_errno("cannot remove " + path);
  }
  return sync_folder(folder_of(key));
}

Result<void> VolumeFolders::erase_stores(const std::string& key, const Progress& progress) const {
  HITHER_ASSIGN(const std::vector<std::string> parts, list_folder(folder_of(key)));
  std::vector<std::string> paths{objects_of(key)};
  for (const std::string& part : parts) {
    if (part != "retired") {
      paths.push_back(folder_of(key) + "/" + part);
    }
  }
  std::future<Result<void>> erased = std::async(std::launch::async, [&paths] { return erase_all(paths); });
  while (erased.wait_for(std::chrono::milliseconds(200)) != std::future_status::ready) {
    std::ignore = progress("deleting the volume's files");
  }
  return erased.get();
}

std::string VolumeFolders::objects_of(const std::string& key) const {
  // The server's id keeps servers that are given the same folder apart.
  return stores_.objects_folder.empty() ? folder_of(key) + "/objects"
                                        : fmt::format("{}/{}/{}", stores_.objects_folder, server_id_, key);
}

Result<std::shared_ptr<kv::Store>> VolumeFolders::open_metadata(const std::string& key,
                                                                bool must_exist) const {
  if (stores_.metadata_in_memory) {
    return kv::make_memory_store();
  }
  const std::string path = folder_of(key) + "/metadata.sqlite";
  if (must_exist && !has_content(path)) {
    return missing("metadata", key, path);
  }
  HITHER_ASSIGN(std::shared_ptr<kv::Store> store, kv::open_sqlite_store(path));
  return store;
}

Result<std::shared_ptr<object::Store>> VolumeFolders::open_objects(const std::string& key,
                                                                   bool must_exist) const {
  if (stores_.objects_in_memory) {
    return object::make_memory_store();
  }
  const std::string path = objects_of(key);
  if (must_exist) {
    if (const auto names = list_folder(path); !names || names->empty()) {
      return missing("objects", key, path);
    }
  }
  HITHER_TRY(make_folders(path));
  HITHER_ASSIGN(std::shared_ptr<object::Store> store, object::open_disk_store(path));
  return store;
}

}  // namespace hither::server
