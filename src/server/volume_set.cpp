#include "server/volume_set.h"

#include <fmt/core.h>

#include <future>

#include "base/log.h"
#include "proto/commands.pb.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

constexpr std::chrono::milliseconds kPollInterval{100};

}  // namespace

Failure between_servers(const std::string& key) {
  return fail(EAGAIN,
              fmt::format("the volume '{}' is between servers; try again, and see 'hither server list'",
                          name_of_tenant(key)));
}

Result<void> VolumeSet::adopt(const std::string& key, const VolumeSettings& settings_if_new) {
  HITHER_ASSIGN(const std::optional<Retirement> retirement, catalog_.retirement(key));
  if (!retirement) {
    return load(key, settings_if_new);
  }
  if (retirement->purged) {
    // A purge may have been cut short. One that cannot be finished must not keep the others out of service.
    if (const auto erased = catalog_.erase_stores(key); !erased) {
      log::warn("{}", erased.error().describe());
    }
  }
  const std::scoped_lock lock(mutex_);
  tenants_[key].retirement = retirement;
  return {};
}

void VolumeSet::abandon(const std::string& key) {
  const std::scoped_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  tenant.abandoned = true;
  if (tenant.volume) {
    tenant.volume->abandon();
  }
}

bool VolumeSet::drop(const std::string& key) {
  // Ends after the lock, which the network thread needs while the volume waits for that thread.
  Tenant dropped;
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  if (!changed_.wait_for(lock, kPollInterval, [&] { return tenant.is_free(); })) {
    return false;
  }
  std::swap(dropped, tenant);
  return true;
}

Result<void> VolumeSet::create(const std::string& name, const VolumeSettings& settings) {
  const std::scoped_lock naming(naming_);
  HITHER_ASSIGN(const std::string key, key_to_create(list(), name));
  Result<void> loaded = load(key, settings);
  if (!loaded && key != name) {
    // Else the next start would finish it, beside a later one of the same name.
    HITHER_TRY(catalog_.mark_retired(key, {.purged = true}));
  }
  return loaded;
}

Result<std::vector<std::string>> VolumeSet::retire(const std::string& key, bool purge,
                                                   const Progress& progress) {
  std::vector<std::string> unreachable;
  if (!purge) {
    // First outwaits a long job, so that the flush is fresh when the volume closes.
    HITHER_TRY(exclusively(key, progress, [](Tenant&) { return Result<void>(); }));
    HITHER_ASSIGN(unreachable, flush(key, progress));
  }
  HITHER_TRY(exclusively(key, progress, [&](Tenant& tenant) { return close(key, tenant, purge); }));
  log::info("retired the volume '{}'{}", name_of_tenant(key), purge ? ", and is deleting its files" : "");
  if (purge) {
    HITHER_TRY(erase(key, progress));
  }
  return unreachable;
}

Result<void> VolumeSet::revive(const std::string& key, const Progress& progress) {
  return exclusively(key, progress, [&](const Tenant& tenant) { return reopen(key, tenant); });
}

Listings VolumeSet::list() const {
  const std::scoped_lock lock(mutex_);
  Listings all;
  all.reserve(tenants_.size());
  for (const auto& [key, tenant] : tenants_) {
    if (tenant.is_held()) {
      all.push_back({.key = key, .retirement = tenant.retirement});
    }
  }
  return all;
}

Result<void> VolumeSet::visit(const std::string& key, const Progress& progress,
                              const std::function<Result<void>(const View&)>& work) {
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  changed_.wait(lock, [&] { return !tenant.claimed; });
  if (!tenant.is_held()) {
    return between_servers(key);
  }
  ++tenant.visitors;
  const auto while_held = [&](std::string_view activity) -> Result<void> {
    HITHER_TRY(progress(activity));
    const std::scoped_lock again(mutex_);
    return tenant.abandoned ? between_servers(key) : Result<void>();
  };
  const View view{.volume = tenant.volume.get(), .retirement = tenant.retirement, .progress = while_held};
  lock.unlock();
  const Result<void> outcome = work(view);
  lock.lock();
  --tenant.visitors;
  changed_.notify_all();
  return !outcome && tenant.abandoned ? between_servers(key) : outcome;
}

Result<void> VolumeSet::hold_still(const std::string& key, const Progress& progress, const StillWork& work) {
  return visit(key, progress, [&](const View& view) -> Result<void> {
    const std::function<bool()> tenure_is_fresh = catalog_.tenure_of(key);
    Still still{.retirement = view.retirement, .progress = view.progress};
    if (!view.retirement || !view.retirement->purged) {
      HITHER_ASSIGN(still.stores, stores_of(key));
    }
    const auto at_version = [&](kv::Version version) {
      still.version = version;
      return work(still);
    };
    HITHER_TRY(view.volume != nullptr ? view.volume->hold_still(view.progress, at_version) : work(still));
    // Another holder could have collected what was being read.
    return tenure_is_fresh() ? Result<void>() : between_servers(key);
  });
}

Result<void> VolumeSet::admit(const std::string& key, const std::function<void(Volume&)>& work) const {
  const std::scoped_lock lock(mutex_);
  const auto found = tenants_.find(key);
  if (found == tenants_.end() || !found->second.is_held()) {
    return refusal_for(key, std::nullopt);
  }
  if (!found->second.volume) {
    return refusal_for(key, found->second.retirement);
  }
  work(*found->second.volume);
  return {};
}

Result<VolumeStores> VolumeSet::stores_of(const std::string& key) {
  const std::scoped_lock opening(opening_);
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  if (!tenant.stores.metadata) {
    lock.unlock();
    HITHER_ASSIGN(VolumeStores stores, catalog_.open(key));
    lock.lock();
    tenant.stores = std::move(stores);
  }
  return tenant.stores;
}

Result<void> VolumeSet::load(const std::string& key, const VolumeSettings& settings_if_new) {
  VolumeOptions options = common_;
  options.name = name_of_tenant(key);
  options.audit = options.audit.with({{"volume", options.name}});
  options.tenure_is_fresh = catalog_.tenure_of(key);
  options.compression = settings_if_new.compression.value_or(options.compression);
  options.encrypt = settings_if_new.encrypt;
  options.retention = settings_if_new.retention.value_or(options.retention);
  HITHER_ASSIGN(VolumeStores stores, stores_of(key));
  const bool is_export = key == kDefaultVolume && !options.exported.folder.empty();
  HITHER_ASSIGN(auto volume, is_export ? open_exported_volume(std::move(stores.metadata), std::move(options))
                                       : open_chunked_volume(std::move(stores.metadata),
                                                             std::move(stores.objects), std::move(options)));
  HITHER_TRY(catalog_.mark_in_service(key));
  const std::scoped_lock lock(mutex_);
  tenants_[key].volume = std::move(volume);
  tenants_[key].retirement.reset();
  return {};
}

Result<void> VolumeSet::exclusively(const std::string& key, const Progress& progress,
                                    const std::function<Result<void>(Tenant&)>& change) {
  std::unique_lock lock(mutex_);
  Tenant& tenant = tenants_[key];
  while (!changed_.wait_for(lock, kPollInterval, [&] { return tenant.is_free(); })) {
    lock.unlock();
    HITHER_TRY(progress("waiting for a gc, fsck or backup of the volume"));
    lock.lock();
  }
  if (!tenant.is_held()) {
    return between_servers(key);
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
  HITHER_TRY(visit(key, progress, [&](const View& view) -> Result<void> {
    if (view.volume != nullptr) {
      proto::Command command;
      command.set_flush(true);
      HITHER_ASSIGN(const proto::Outcome outcome, view.volume->run(command, view.progress));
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
  HITHER_TRY(catalog_.mark_retired(key, retirement));
  std::unique_lock lock(mutex_);
  tenant.retirement = retirement;
  // Both end after the lock, which the network thread needs while the volume waits for that thread.
  const VolumeStores stores = purge ? std::exchange(tenant.stores, {}) : VolumeStores();
  const std::unique_ptr<Volume> volume = std::move(tenant.volume);
  lock.unlock();
  return {};
}

Result<void> VolumeSet::reopen(const std::string& key, const Tenant& tenant) {
  if (!tenant.retirement) {
    return {};
  }
  const std::string name = name_of_tenant(key);
  const std::scoped_lock naming(naming_);
  if (key_in_service(list(), name)) {
    return name_is_taken(name);
  }
  if (tenant.retirement->purged) {
    return no_volume(name);
  }
  HITHER_TRY(load(key, {}));
  log::info("revived the volume '{}'", name);
  return {};
}

/// Goes on whatever `progress` returns.
Result<void> VolumeSet::erase(const std::string& key, const Progress& progress) {
  std::future<Result<void>> erased =
      std::async(std::launch::async, [&] { return catalog_.erase_stores(key); });
  while (erased.wait_for(kPollInterval) != std::future_status::ready) {
    std::ignore = progress("deleting the volume's files");
  }
  return erased.get();
}

}  // namespace hither::server
