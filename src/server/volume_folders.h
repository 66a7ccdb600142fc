#pragma once

#include <string>
#include <vector>

#include "server/catalog.h"
#include "server/object_space.h"

namespace hither::server {

/// The catalog in a server's folder, or in a backup.
class VolumeFolders final : public Catalog {
 public:
  VolumeFolders(const std::string& top, ObjectSpace objects, bool metadata_in_memory)
      : folder_(top + "/volumes"), objects_(std::move(objects)), metadata_in_memory_(metadata_in_memory) {}

  /// With both stores inside it.
  explicit VolumeFolders(const std::string& top)
      : VolumeFolders(top, ObjectSpace(top, {}, nullptr, ""), false) {}

  [[nodiscard]] Result<std::vector<std::string>> keys() const;
  [[nodiscard]] bool is_complete(const std::string& key) const;

  Result<VolumeStores> open(const std::string& key) override;
  Result<std::optional<Retirement>> retirement(const std::string& key) override;
  Result<void> mark_in_service(const std::string& key) override;
  Result<void> mark_retired(const std::string& key, const Retirement& retirement) override;
  Result<void> erase_stores(const std::string& key) override;
  std::function<bool()> tenure_of(const std::string& key) override;

 private:
  [[nodiscard]] Result<std::shared_ptr<kv::Store>> open_metadata(const std::string& key,
                                                                 bool must_exist) const;
  [[nodiscard]] std::string folder_of(const std::string& key) const { return folder_ + "/" + key; }

  std::string folder_;
  ObjectSpace objects_;
  bool metadata_in_memory_;
};

}  // namespace hither::server
