// A server on its own, which keeps in its folder all that it knows.

#include <unistd.h>

#include <mutex>

#include "base/file.h"
#include "server/site.h"
#include "server/tenant.h"
#include "server/volume_folders.h"
#include "server/volume_work.h"

namespace hither::server {
namespace {

Failure no_cluster() {
  return fail(
      ENOTSUP,
      "this server is not one of a cluster; servers that share volumes run with --meta postgresql://…");
}

class LoneSite final : public Site {
 public:
  LoneSite(const std::string& top, net::Authority authority, const StoreChoice& stores, ObjectSpace objects,
           const VolumeOptions& common)
      : authority_(std::move(authority)),
        encrypted_(top + "/encrypted"),
        top_(top),
        objects_(std::move(objects)),
        folders_(top, objects_, stores.metadata_in_memory),
        volumes_(folders_, common) {}

  Result<void> open_volumes() {
    HITHER_ASSIGN(const std::vector<std::string> keys, folders_.keys());
    for (const std::string& key : keys) {
      const bool encrypt = access(mark_of(name_of_tenant(key)).c_str(), F_OK) == 0;
      HITHER_TRY(volumes_.adopt(key, {.encrypt = encrypt}));
    }
    return keys.empty() ? volumes_.create(kDefaultVolume, {}) : Result<void>();
  }

  Result<void> begin(Reception /*reception*/) override { return {}; }
  void stop_waiting() override { objects_.stop_waiting(); }
  [[nodiscard]] const net::Authority& authority() const override { return authority_; }
  std::shared_ptr<Shelf> shelf(ShelfKind kind) override { return make_folder_shelf(top_, kind); }
  Result<std::vector<std::string>> spread_revocations() override { return {}; }

  Result<void> admit(const std::string& key, const std::function<void(Volume&)>& work) override {
    return volumes_.admit(key, work);
  }

  Result<std::string> locate(const std::string& key) override {
    HITHER_TRY(volumes_.admit(key, [](Volume&) {}));
    return std::string();
  }

  void receive_peer(const std::shared_ptr<net::Connection>& connection) override {
    connection->start({.on_frame = [&link = *connection](const net::Frame&) { link.close(); }});
  }

  Result<Listings> list() override { return volumes_.list(); }

  Result<void> create(const std::string& name, const VolumeSettings& settings,
                      const Progress& /*progress*/) override {
    const std::scoped_lock lock(creating_);
    HITHER_TRY(key_to_create(volumes_.list(), name));
    if (settings.encrypt) {
      HITHER_TRY(make_folders(encrypted_));
      HITHER_TRY(replace_file(mark_of(name), ""));
    } else {
      unlink(mark_of(name).c_str());
    }
    return volumes_.create(name, settings);
  }

  Result<proto::VolumeReply> ask(const proto::VolumeRequest& request, const Progress& progress) override {
    return work_on(volumes_, request, progress);
  }

  Result<void> hold_still(const std::string& key, const Progress& progress, const StillWork& work) override {
    return volumes_.hold_still(key, progress, work);
  }

  Result<std::string> move(const std::string& /*key*/, const std::string& /*to*/,
                           const Progress& /*progress*/) override {
    return no_cluster();
  }

  Result<std::vector<proto::AdminReply::Server>> servers() override { return no_cluster(); }

 private:
  /// Keeps a volume from coming back plain if its creation is cut short, or its metadata was in memory.
  [[nodiscard]] std::string mark_of(const std::string& name) const { return encrypted_ + "/" + name; }

  const net::Authority authority_;
  const std::string encrypted_;
  const std::string top_;
  const ObjectSpace objects_;
  VolumeFolders folders_;
  VolumeSet volumes_;
  std::mutex creating_;
};

}  // namespace

Result<std::unique_ptr<Site>> open_lone_site(const DataFolder& folder, const SettledStores& stores,
                                             const VolumeOptions& common) {
  HITHER_ASSIGN(const auto bucket, connect_bucket_of(stores.choice));
  HITHER_ASSIGN(const net::Authority authority, folder.open_authority());
  const bool is_new = stores.record.id.empty();
  const std::string id = is_new ? authority.identity().key.id() : stores.record.id;
  const ObjectSpace objects(folder.path(), stores.choice, bucket, id);
  if (bucket) {
    HITHER_TRY(is_new ? objects.put_mark(id) : objects.check_same_as(stores.record));
  }
  auto site = std::make_unique<LoneSite>(folder.path(), authority, stores.choice, objects, common);
  HITHER_TRY(site->open_volumes());
  // Only now, so that a mistyped objects folder is not remembered.
  HITHER_TRY(record_stores(folder.path(), stores.choice, objects.record()));
  return site;
}

}  // namespace hither::server
