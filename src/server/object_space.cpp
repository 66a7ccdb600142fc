#include "server/object_space.h"

#include <fmt/core.h>

#include <array>
#include <filesystem>

#include "base/file.h"
#include "object/disk_store.h"
#include "object/name.h"
#include "object/s3_store.h"

namespace hither::server {
namespace {

constexpr std::string_view kMarkText = "Hither's servers know their objects by this mark.\n";

object::MemoryRoom make_room(std::uint64_t size) {
  return std::make_shared<std::atomic<std::uint64_t>>(size != 0 ? size : object::usual_memory_capacity());
}

}  // namespace

Result<std::shared_ptr<object::Bucket>> connect_bucket_of(const StoreChoice& choice) {
  if (choice.s3_url.empty()) {
    return std::shared_ptr<object::Bucket>();
  }
  return object::connect_bucket({.url = choice.s3_url, .instance_role = choice.instance_role});
}

ObjectSpace::ObjectSpace(const std::string& top, const StoreChoice& choice,
                         std::shared_ptr<object::Bucket> bucket, std::string id)
    : top_(top),
      folder_(choice.objects_folder.empty() && !choice.postgres_url.empty() ? top + "/objects"
                                                                            : choice.objects_folder),
      memory_(choice.objects_in_memory ? make_room(choice.memory_size) : nullptr),
      bucket_(std::move(bucket)),
      id_(std::move(id)) {}

Result<std::shared_ptr<object::Store>> ObjectSpace::open(const std::string& key, bool must_exist) const {
  if (memory_) {
    return object::make_memory_store(memory_);
  }
  if (bucket_) {
    return bucket_->open(id_ + "/" + key);
  }
  const std::string path = folder_of(key);
  if (must_exist) {
    if (const auto names = list_folder(path); !names || names->empty()) {
      return store_is_missing("objects", key, path);
    }
  }
  HITHER_ASSIGN(std::shared_ptr<object::Store> store, object::open_disk_store(path));
  return store;
}

Result<void> ObjectSpace::erase(const std::string& key) const {
  return bucket_ ? bucket_->erase_all(id_ + "/" + key) : erase_tree(folder_of(key));
}

Result<void> ObjectSpace::put_mark(const std::string& name) const {
  if (bucket_) {
    return marks()->put(name, std::array{kMarkText});
  }
  HITHER_TRY(make_folders(folder_ + "/" + id_));
  return replace_file(file_of_mark(name), kMarkText);
}

Result<bool> ObjectSpace::has_mark(const std::string& name) const {
  if (!object::is_valid_name(name)) {
    return object::invalid_name(name);
  }
  const Result<std::string> found = bucket_ ? marks()->get(name, 0, 1) : read_file(file_of_mark(name));
  if (!found && found.error().code != ENOENT) {
    return fail(found.error());
  }
  return found.has_value();
}

Result<void> ObjectSpace::remove_mark(const std::string& name) const {
  return bucket_ ? marks()->remove(name) : erase_tree(file_of_mark(name));
}

Result<void> ObjectSpace::check_same_as(const StoreRecord& recorded) const {
  const std::string bucket = record().bucket;
  if (bucket != recorded.bucket) {
    return fail(
        EINVAL,
        fmt::format("the volumes have their objects in {}, not in {}; give --objects the same as before",
                    recorded.bucket.empty() ? "a folder" : recorded.bucket,
                    bucket.empty() ? "a folder" : bucket));
  }
  HITHER_ASSIGN(const bool marked, has_mark(id_));
  if (marked) {
    return {};
  }
  return fail(ENOENT,
              bucket_
                  ? fmt::format("{} does not hold the volumes' objects; check that AWS_ENDPOINT_URL leads "
                                "to the same service as before",
                                bucket)
                  : fmt::format("{} does not hold the cluster's objects; give every server the same bucket "
                                "or shared folder with --objects",
                                folder_));
}

StoreRecord ObjectSpace::record() const { return {.bucket = bucket_ ? bucket_->url() : "", .id = id_}; }

void ObjectSpace::stop_waiting() const {
  if (bucket_) {
    bucket_->cancel();
  }
}

std::string ObjectSpace::folder_of(const std::string& key) const {
  return folder_.empty() ? fmt::format("{}/volumes/{}/objects", top_, key)
                         : fmt::format("{}/{}/{}", folder_, id_, key);
}

// No key starts with an underscore.
std::string ObjectSpace::file_of_mark(const std::string& name) const {
  return fmt::format("{}/{}/_mark-{}", folder_, id_, name);
}

std::shared_ptr<object::Store> ObjectSpace::marks() const { return bucket_->open(id_ + "/_marks"); }

Result<void> erase_tree(const std::string& path) {
  std::error_code error;
  std::filesystem::remove_all(path, error);
  if (error) {
    return fail(error.value(), fmt::format("cannot delete {} of a purged volume ({}); remove it yourself",
                                           path, error.message()));
  }
  return {};
}

Failure store_is_missing(std::string_view what, const std::string& key, const std::string& place) {
  return fail(ENOENT,
              fmt::format("the {} of the volume '{}' should be in {}, which is missing or empty; mount its "
                          "disk, or restore it from a backup",
                          what, key, place));
}

}  // namespace hither::server
