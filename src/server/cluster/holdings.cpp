#include "server/cluster/holdings.h"

#include "server/tenant.h"
#include "server/volume_set.h"

namespace hither::server::cluster {

void Holdings::take(const std::string& key, const proto::VolumeRecord& volume,
                    std::function<bool()> is_fresh) {
  const std::scoped_lock lock(mutex_);
  held_[key] = {.term = volume.term(), .is_fresh = std::move(is_fresh)};
}

void Holdings::release(const std::string& key) {
  const std::scoped_lock lock(mutex_);
  held_.erase(key);
}

std::map<std::string, std::uint64_t> Holdings::terms() const {
  const std::scoped_lock lock(mutex_);
  std::map<std::string, std::uint64_t> terms;
  for (const auto& [key, holding] : held_) {
    terms[key] = holding.term;
  }
  return terms;
}

Result<VolumeStores> Holdings::open_to_read(const std::string& key) const {
  return open_stores(key, /*must_exist=*/true, std::nullopt);
}

Result<VolumeStores> Holdings::open(const std::string& key) {
  HITHER_ASSIGN(const proto::VolumeRecord volume, read(key));
  return open_stores(key, volume.complete(), guard_of(key, volume));
}

Result<std::optional<Retirement>> Holdings::retirement(const std::string& key) {
  HITHER_ASSIGN(const proto::VolumeRecord volume, read(key));
  return retirement_in(volume.has_retirement(), volume.retirement());
}

Result<void> Holdings::mark_in_service(const std::string& key) {
  return amend(key, [&](Chart& chart, const proto::VolumeRecord& volume) -> Result<void> {
    if (volume.has_retirement()) {
      const std::string name = name_of_tenant(key);
      if (key_in_service(chart.list(), name)) {
        return name_is_taken(name);
      }
      chart.claim_name(name);
      chart.change_volume(key).clear_retirement();
    }
    if (!volume.complete()) {
      chart.change_volume(key).set_complete(true);
    }
    return {};
  });
}

Result<void> Holdings::mark_retired(const std::string& key, const Retirement& retirement) {
  return amend(key, [&](Chart& chart, const proto::VolumeRecord&) {
    *chart.change_volume(key).mutable_retirement() = to_record(retirement);
    return Result<void>();
  });
}

// A purge is for ever, so anyone may finish it.
Result<void> Holdings::erase_stores(const std::string& key) {
  HITHER_TRY(database_->erase_store(key));
  HITHER_TRY(objects_.erase(key));
  return Chart::amend(database_->registry(), [&](Chart& chart) {
    chart.change_volume(key).set_erased(true);
    return Result<void>();
  });
}

std::function<bool()> Holdings::tenure_of(const std::string& key) {
  const std::scoped_lock lock(mutex_);
  if (const auto found = held_.find(key); found != held_.end()) {
    return found->second.is_fresh;
  }
  return [] { return false; };
}

Result<proto::VolumeRecord> Holdings::held_in(const Chart& chart, const std::string& key) const {
  const proto::VolumeRecord* volume = chart.find(key);
  const std::scoped_lock lock(mutex_);
  const auto holding = held_.find(key);
  if (volume == nullptr || holding == held_.end() || holding->second.term != volume->term()) {
    return between_servers(key);
  }
  return *volume;
}

Result<proto::VolumeRecord> Holdings::read(const std::string& key) const {
  HITHER_ASSIGN(const Chart chart, Chart::read(database_->registry()));
  return held_in(chart, key);
}

Result<VolumeStores> Holdings::open_stores(const std::string& key, bool must_exist,
                                           std::optional<kv::Guard> guard) const {
  VolumeStores stores;
  HITHER_ASSIGN(stores.objects, objects_.open(key, must_exist));
  HITHER_ASSIGN(stores.metadata, database_->open_store(key, std::move(guard)));
  HITHER_ASSIGN(const kv::Version version, stores.metadata->latest_version());
  if (must_exist && version == 0) {
    return store_is_missing("metadata", key, "the database's tables");
  }
  return stores;
}

Result<void> Holdings::amend(const std::string& key,
                             const std::function<Result<void>(Chart&, const proto::VolumeRecord&)>& change) {
  Result<void> amended = Chart::amend(database_->registry(), [&](Chart& chart) -> Result<void> {
    HITHER_ASSIGN(const proto::VolumeRecord volume, held_in(chart, key));
    return change(chart, volume);
  });
  if (!amended && amended.error().code == EAGAIN) {
    const std::scoped_lock lock(mutex_);
    if (const auto holding = held_.find(key); holding != held_.end()) {
      holding->second.term = 0;
    }
  }
  return amended;
}

}  // namespace hither::server::cluster
