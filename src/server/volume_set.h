#pragma once

#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "server/catalog.h"

namespace hither::server {

/// A volume as it is at one moment, while nothing collects its garbage.
struct Still {
  std::optional<Retirement> retirement;
  VolumeStores stores;  ///< Only to be read. None if it is purged.
  kv::Version version = kv::kLatest;
  Progress progress;  ///< To be called often. Also fails if the moment cannot be kept.
};

using StillWork = std::function<Result<void>(const Still&)>;

/// The volumes that one server holds, by tenant key. A volume is lent out only for the length of a callback,
/// and a retirement waits for those. Work on one that it does not hold is EAGAIN. Thread-safe.
class VolumeSet {
 public:
  /// One volume, whatever has become of it.
  struct View {
    Volume* volume = nullptr;              ///< Null unless it is in service.
    std::optional<Retirement> retirement;  ///< Set unless it is in service.
    Progress progress;                     ///< The caller's, which also fails once the volume is abandoned.
  };

  /// Every volume's options start from `common`. If that has an export, it is the first kDefaultVolume.
  VolumeSet(Catalog& catalog, VolumeOptions common) : catalog_(catalog), common_(std::move(common)) {}

  /// Opens it if it is in service. One whose metadata or objects are missing is an error, never a fresh
  /// start.
  Result<void> adopt(const std::string& key, const VolumeSettings& settings_if_new);

  /// Makes the work on it fail soon. Does not block.
  void abandon(const std::string& key);

  /// Closes it and forgets it. False, after a moment, if work on it is still under way.
  [[nodiscard]] bool drop(const std::string& key);

  /// Only for a server that holds all volumes.
  Result<void> create(const std::string& name, const VolumeSettings& settings);

  /// Both may be repeated. Returns the clients whose latest work it could not get.
  Result<std::vector<std::string>> retire(const std::string& key, bool purge, const Progress& progress);
  Result<void> revive(const std::string& key, const Progress& progress);

  [[nodiscard]] Listings list() const;

  /// `work` may take long.
  Result<void> visit(const std::string& key, const Progress& progress,
                     const std::function<Result<void>(const View&)>& work);

  /// Succeeds only if the volume was this server's throughout.
  Result<void> hold_still(const std::string& key, const Progress& progress, const StillWork& work);

  /// For a client's key. Does not block, and neither may `work`. An error is what to tell the client.
  Result<void> admit(const std::string& key, const std::function<void(Volume&)>& work) const;

 private:
  struct Tenant {
    std::unique_ptr<Volume> volume;
    std::optional<Retirement> retirement;
    VolumeStores stores;  ///< They outlast a retirement, because they may be in memory.
    int visitors = 0;
    bool claimed = false;  ///< Its fate is changing, and visitors wait.
    bool abandoned = false;

    [[nodiscard]] bool is_held() const { return !abandoned && (volume || retirement); }
    [[nodiscard]] bool is_free() const { return visitors == 0 && !claimed; }
  };

  Result<VolumeStores> stores_of(const std::string& key);
  Result<void> load(const std::string& key, const VolumeSettings& settings_if_new);
  Result<void> exclusively(const std::string& key, const Progress& progress,
                           const std::function<Result<void>(Tenant&)>& change);
  Result<std::vector<std::string>> flush(const std::string& key, const Progress& progress);
  Result<void> close(const std::string& key, Tenant& tenant, bool purge);
  Result<void> reopen(const std::string& key, const Tenant& tenant);
  Result<void> erase(const std::string& key, const Progress& progress);

  Catalog& catalog_;
  const VolumeOptions common_;

  // In the order of their taking, after a tenant's claim.
  std::mutex naming_;   ///< Held while a name comes into service.
  std::mutex opening_;  ///< Held while stores are opened.
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::map<std::string, Tenant> tenants_;  ///< None is ever removed.
};

/// EAGAIN.
[[nodiscard]] Failure between_servers(const std::string& key);

}  // namespace hither::server
