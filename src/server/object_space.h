#pragma once

#include <memory>
#include <string>

#include "object/memory_store.h"
#include "object/store.h"
#include "server/store_choice.h"

namespace hither::object {
class Bucket;
}

namespace hither::server {

/// Null unless the choice names a bucket. Does the start-up checks.
Result<std::shared_ptr<object::Bucket>> connect_bucket_of(const StoreChoice& choice);

/// Where the volumes of one server or cluster have their objects, by tenant key. Thread-safe.
class ObjectSpace {
 public:
  /// `id` has the form of an object's name, and keeps apart those who are given the same folder or bucket.
  /// `top` is the server's own folder.
  ObjectSpace(const std::string& top, const StoreChoice& choice, std::shared_ptr<object::Bucket> bucket,
              std::string id);

  [[nodiscard]] Result<std::shared_ptr<object::Store>> open(const std::string& key, bool must_exist) const;
  [[nodiscard]] Result<void> erase(const std::string& key) const;

  /// A mark shows whoever finds it that they see the same objects. Its name is that of an object.
  [[nodiscard]] Result<void> put_mark(const std::string& name) const;
  [[nodiscard]] Result<bool> has_mark(const std::string& name) const;
  [[nodiscard]] Result<void> remove_mark(const std::string& name) const;

  /// Fails unless this is the recorded bucket, and holds the mark that is named after the id.
  [[nodiscard]] Result<void> check_same_as(const StoreRecord& recorded) const;

  [[nodiscard]] StoreRecord record() const;

  /// For shutting down: nothing waits for the bucket from now on.
  void stop_waiting() const;

 private:
  [[nodiscard]] std::string folder_of(const std::string& key) const;
  [[nodiscard]] std::string file_of_mark(const std::string& name) const;
  [[nodiscard]] std::shared_ptr<object::Store> marks() const;

  std::string top_;
  std::string folder_;
  object::MemoryRoom memory_;  ///< Null unless the objects are in memory.
  std::shared_ptr<object::Bucket> bucket_;
  std::string id_;
};

/// Of a purged volume.
Result<void> erase_tree(const std::string& path);

/// ENOENT, for a store of a volume that once had it.
[[nodiscard]] Failure store_is_missing(std::string_view what, const std::string& key,
                                       const std::string& place);

}  // namespace hither::server
