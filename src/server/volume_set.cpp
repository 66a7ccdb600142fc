#include "server/volume_set.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/log.h"
#include "net/messages.h"
#include "proto/commands.pb.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

constexpr std::chrono::milliseconds kPollInterval{100};
constexpr std::size_t kSuffixBytes = 4;

Failure no_volume(const std::string& name) {
  return fail(ENOENT,
              fmt::format("there is no volume '{}'; see 'hither volume list', or make it with 'hither "
                          "volume create'",
                          printable(name)));
}

Failure retired(const std::string& name) {
  return fail(net::kRetired,
              fmt::format("the volume '{0}' is retired; 'hither volume revive {0}' brings it back", name));
}

}  // namespace

VolumeSet::VolumeSet(const DataFolder& folder, StoreChoice stores, std::chrono::milliseconds lease_time)
    : folders_(folder.path(), folder.authority().identity(), std::move(stores)), lease_time_(lease_time) {}

Result<std::unique_ptr<VolumeSet>> VolumeSet::open(const DataFolder& folder, const StoreChoice& stores,
                                                   std::chrono::milliseconds lease_time) {
  HITHER_ASSIGN(const StoreChoice settled, settle_stores(folder.path(), stores));
  auto set = std::make_unique<VolumeSet>(folder, settled, lease_time);
  HITHER_ASSIGN(const std::vector<std::string> keys, set->folders_.keys());
  for (const std::string& key : keys) {
    HITHER_TRY(set->adopt(key));
  }
  if (keys.empty()) {
    HITHER_TRY(set->load(kDefaultVolume, {}));
  }
  // Only now, so that a mistyped objects folder is not remembered.
  HITHER_TRY(record_stores(folder.path(), settled));
  return set;
}

Result<void> VolumeSet::create(const std::string& name, const VolumeSettings& settings) {
  HITHER_TRY(net::check_name(name));
  const std::scoped_lock naming(naming_);
  if (key_of(name)) {
    return fail(EEXIST,
                fmt::format("the volume '{}' already exists; change it with 'hither volume set'", name));
  }
  const std::vector<std::string> taken = keys();
  if (std::ranges::find(taken, name) == taken.end()) {
    return load(name, settings);
  }
  const std::string key = name + "@" + to_hex(random_bytes(kSuffixBytes));
  Result<void> loaded = load(key, settings);
  if (!loaded) {
    // Else the next start would finish it, beside a later one of the same name.
    HITHER_TRY(folders_.mark_retired(key, {.purged = true}));
  }
  return loaded;
}

Result<std::vector<std::string>> VolumeSet::retire(const std::string& name, bool purge,
                                                   const Progress& progress) {
  const Result<std::string> key = choose(name, [purge](const Tenant& one) { return purge || one.volume; });
  if (!key && key.error().code == ENOENT && choose(name, [](const Tenant&) { return true; })) {
    return fail(EALREADY,
                fmt::format("the volume '{}' is already retired; add --purge to delete its files", name));
  }
  HITHER_TRY(key);
  std::vector<std::string> unreachable;
  if (!purge) {
    // First outwaits a long job, so that the flush is fresh when the volume closes.
    HITHER_TRY(exclusively(*key, progress, [](Tenant&) { return Result<void>(); }));
    HITHER_ASSIGN(unreachable, flush(*key, progress));
  }
  HITHER_TRY(exclusively(*key, progress, [&](Tenant& tenant) { return close(*key, tenant, purge); }));
  log::info("retired the volume '{}'{}", name, purge ? ", and is deleting its files" : "");
  if (purge) {
    HITHER_TRY(folders_.erase_stores(*key, progress));
  }
  return unreachable;
}

Result<void> VolumeSet::revive(const std::string& name, const Progress& progress) {
  const Result<std::string> key = choose(name, [](const Tenant& one) { return !one.volume; });
  if (!key && key.error().code == ENOENT) {
    return fail(ENOENT,
                fmt::format("there is no retired volume '{}'; see 'hither volume list'", printable(name)));
  }
  HITHER_TRY(key);
  return exclusively(*key, progress, [&](const Tenant& tenant) { return reopen(*key, tenant); });
}

std::vector<std::string> VolumeSet::keys() const {
  const std::scoped_lock lock(mutex_);
  std::vector<std::string> keys;
  keys.reserve(tenants_.size());
  for (const auto& [key, tenant] : tenants_) {
    if (tenant.volume || tenant.retirement) {
      keys.push_back(key);
    }
  }
  return keys;
}

Result<std::string> VolumeSet::key_of(const std::string& name) const {
  const std::scoped_lock lock(mutex_);
  bool revivable = false;
  for (const auto& [key, tenant] : tenants_) {
    if (name_of_tenant(key) == name && tenant.volume) {
      return key;
    }
    revivable |= name_of_tenant(key) == name && tenant.retirement && !tenant.retirement->purged;
  }
  return revivable ? retired(name) : no_volume(name);
}

Result<void> VolumeSet::visit(const std::string& key, const std::function<Result<void>(const View&)>& work) {
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_.at(key);
  changed_.wait(lock, [&] { return !tenant.claimed; });
  ++tenant.visitors;
  const View view{.volume = tenant.volume.get(), .retirement = tenant.retirement};
  lock.unlock();
  Result<void> outcome = work(view);
  lock.lock();
  --tenant.visitors;
  changed_.notify_all();
  return outcome;
}

Result<void> VolumeSet::use(const std::string& name, const std::function<Result<void>(Volume&)>& work) {
  HITHER_ASSIGN(const std::string key, key_of(name));
  return visit(key,
               [&](const View& view) { return view.volume != nullptr ? work(*view.volume) : retired(name); });
}

Result<void> VolumeSet::admit(const std::string& key, const std::function<void(Volume&)>& work) const {
  const std::scoped_lock lock(mutex_);
  const auto found = tenants_.find(key);
  if (found != tenants_.end() && found->second.volume) {
    work(*found->second.volume);
    return {};
  }
  const std::string name = name_of_tenant(key);
  if (found == tenants_.end() || !found->second.retirement) {
    return fail(EACCES, fmt::format("the server has no volume '{}'; restore it, or join another", name));
  }
  return fail(
      net::kRetired,
      found->second.retirement->purged
          ? fmt::format("the volume '{}' has been retired and its files deleted; join another", name)
          : fmt::format("the volume '{}' has been retired; ask the server's operator to revive it, or "
                        "join another",
                        name));
}

Result<VolumeStores> VolumeSet::stores_of(const std::string& key) {
  const std::scoped_lock opening(opening_);
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  if (!tenant.stores.metadata) {
    lock.unlock();
    HITHER_ASSIGN(VolumeStores stores, folders_.open(key));
    lock.lock();
    tenant.stores = std::move(stores);
  }
  return tenant.stores;
}

Result<void> VolumeSet::load(const std::string& key, const VolumeSettings& settings_if_new) {
  VolumeOptions options{.name = name_of_tenant(key), .lease_time = lease_time_};
  options.compression = settings_if_new.compression.value_or(options.compression);
  options.retention = settings_if_new.retention.value_or(options.retention);
  HITHER_ASSIGN(VolumeStores stores, stores_of(key));
  HITHER_ASSIGN(auto volume, open_chunked_volume(std::move(stores.metadata), std::move(stores.objects),
                                                 std::move(options)));
  HITHER_TRY(folders_.mark_complete(key));
  HITHER_TRY(folders_.unmark_retired(key));
  const std::scoped_lock lock(mutex_);
  tenants_[key].volume = std::move(volume);
  tenants_[key].retirement.reset();
  return {};
}

Result<void> VolumeSet::adopt(const std::string& key) {
  HITHER_ASSIGN(const std::optional<Retirement> retirement, folders_.retirement(key));
  if (!retirement) {
    return load(key, {});
  }
  if (retirement->purged) {
    // A purge may have been cut short. One that cannot be finished must not keep the others out of service.
    if (const auto erased = folders_.erase_stores(key, [](auto) { return Result<void>(); }); !erased) {
      log::warn("{}", erased.error().describe());
    }
  }
  const std::scoped_lock lock(mutex_);
  tenants_[key].retirement = retirement;
  return {};
}

Result<std::string> VolumeSet::choose(const std::string& name,
                                      const std::function<bool(const Tenant&)>& fits) const {
  const std::scoped_lock lock(mutex_);
  std::string chosen;
  std::vector<std::string> ids;
  for (const auto& [key, tenant] : tenants_) {
    const bool exists = tenant.volume || (tenant.retirement && !tenant.retirement->purged);
    if (exists && (name_of_tenant(key) == name || id_of_tenant(key) == name) && fits(tenant)) {
      chosen = key;
      ids.push_back(id_of_tenant(key));
    }
  }
  if (ids.size() > 1) {
    return fail(EINVAL,
                fmt::format("{} volumes have the name '{}'; see 'hither volume list', and name one of {}",
                            ids.size(), name, fmt::join(ids, ", ")));
  }
  if (ids.empty()) {
    return fail(ENOENT, fmt::format("there is no volume '{}'; see 'hither volume list'", printable(name)));
  }
  return chosen;
}

Result<void> VolumeSet::exclusively(const std::string& key, const Progress& progress,
                                    const std::function<Result<void>(Tenant&)>& change) {
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_.at(key);
  while (!changed_.wait_for(lock, kPollInterval, [&] { return tenant.visitors == 0 && !tenant.claimed; })) {
    lock.unlock();
    HITHER_TRY(progress("waiting for a gc, fsck or backup of the volume"));
    lock.lock();
  }
  tenant.claimed = true;
  lock.unlock();
  Result<void> outcome = change(tenant);
  lock.lock();
  tenant.claimed = false;
  changed_.notify_all();
  return outcome;
}

Result<std::vector<std::string>> VolumeSet::flush(const std::string& key, const Progress& progress) {
  std::vector<std::string> unreachable;
  HITHER_TRY(visit(key, [&](const View& view) -> Result<void> {
    if (view.volume != nullptr) {
      proto::Command command;
      command.set_flush(true);
      HITHER_ASSIGN(const proto::Outcome outcome, view.volume->run(command, progress));
      unreachable.assign(outcome.unreachable().begin(), outcome.unreachable().end());
    }
    return {};
  }));
  return unreachable;
}

Result<void> VolumeSet::close(const std::string& key, Tenant& tenant, bool purge) {
  if (!tenant.volume && !purge) {
    return {};
  }
  const VolumeSummary last = purge ? VolumeSummary() : tenant.volume->summary().value_or(VolumeSummary());
  const Retirement retirement{.purged = purge, .last = last};
  HITHER_TRY(folders_.mark_retired(key, retirement));
  std::unique_lock lock(mutex_);
  tenant.retirement = retirement;
  // Both end after the lock, which the network thread needs while the volume waits for that thread.
  const VolumeStores stores = purge ? std::exchange(tenant.stores, {}) : VolumeStores();
  const std::unique_ptr<Volume> volume = std::move(tenant.volume);
  lock.unlock();
  return {};
}

Result<void> VolumeSet::reopen(const std::string& key, const Tenant& tenant) {
  const std::string name = name_of_tenant(key);
  const std::scoped_lock naming(naming_);
  if (key_of(name)) {
    return fail(EEXIST, fmt::format("another volume has the name '{}' now; retire that one first", name));
  }
  if (tenant.retirement->purged) {
    return no_volume(name);
  }
  HITHER_TRY(load(key, {}));
  log::info("revived the volume '{}'", name);
  return {};
}

}  // namespace hither::server
