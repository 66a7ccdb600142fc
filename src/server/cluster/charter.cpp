#include "server/cluster/charter.h"

#include <fmt/core.h>

#include <array>

#include "base/formats.h"
#include "net/authority.h"
#include "server/cluster/chart.h"

namespace hither::server::cluster {
namespace {

constexpr const char* kClusterRow = "cluster";
constexpr std::uint32_t kFormat = formats::kCluster;

Result<void> write_rows(kv::Registry& registry, std::span<const kv::Swap> swaps) {
  HITHER_TRY(registry.swap(swaps));
  return {};
}

/// Returns the row's value.
Result<std::string> found(kv::Registry& registry, const net::Identity& authority, const ObjectSpace& objects,
                          bool restoring) {
  const StoreRecord stores = objects.record();
  HITHER_TRY(objects.put_mark(stores.id));
  proto::ClusterRecord record;
  record.set_format(kFormat);
  record.set_id(stores.id);
  record.set_bucket(stores.bucket);
  record.set_authority(authority.pem());
  record.set_restoring(restoring);
  std::string value = record.SerializeAsString();
  HITHER_TRY(write_rows(registry, std::array{kv::Swap{.key = kClusterRow, .value = value}}));
  return value;
}

Result<proto::ClusterRecord> check_record(const std::optional<kv::Registered>& row,
                                          const std::string& data_folder, const std::string& remembered_id) {
  proto::ClusterRecord record;
  if (row && !record.ParseFromString(row->value)) {
    return fail(EIO,
                "the cluster's own record in the database is damaged; restore a backup into a new database");
  }
  if (record.format() > kFormat) {
    return fail(ENOTSUP, "the cluster in this database is from a newer release of Hither; upgrade Hither");
  }
  if (record.restoring()) {
    return fail(
        EBUSY,
        "a restore into this database is under way or was cut short; wait for it, or make the database "
        "anew and restore again");
  }
  if (!row || (!remembered_id.empty() && remembered_id != record.id())) {
    return fail(EINVAL,
                fmt::format("{} belongs to a cluster that is not in this database; check --meta, or give "
                            "--data a new folder",
                            data_folder));
  }
  return record;
}

class RegistryShelf final : public Shelf {
 public:
  RegistryShelf(kv::Registry& registry, std::string prefix)
      : registry_(registry), prefix_(std::move(prefix)) {}

  Result<void> add(const std::string& name, const std::string& bytes) override {
    return write_rows(registry_, std::array{kv::Swap{.key = row_of(name), .value = bytes}});
  }

  Result<std::vector<Item>> list() override {
    HITHER_ASSIGN(const std::vector<kv::Registered> rows, registry_.list(prefix_));
    std::vector<Item> items;
    items.reserve(rows.size());
    for (const kv::Registered& row : rows) {
      items.push_back({.name = row.key.substr(prefix_.size()), .bytes = row.value});
    }
    return items;
  }

  Result<std::string> get(const std::string& name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    return row.value;
  }

  Result<void> rename(const std::string& name, const std::string& new_name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    const Result<void> written =
        write_rows(registry_, std::array{kv::Swap{.key = row.key, .expected = row.revision},
                                         kv::Swap{.key = row_of(new_name), .value = row.value}});
    return !written && written.error().code == kv::kSwapLost ? fail(ENOENT) : written;
  }

  Result<void> remove(const std::string& name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    return write_rows(registry_, std::array{kv::Swap{.key = row.key, .expected = row.revision}});
  }

 private:
  [[nodiscard]] std::string row_of(const std::string& name) const { return prefix_ + name; }

  Result<kv::Registered> find(const std::string& name) {
    HITHER_ASSIGN(const std::optional<kv::Registered> row, registry_.get(row_of(name)));
    return row ? Result<kv::Registered>(*row) : fail(ENOENT);
  }

  kv::Registry& registry_;
  std::string prefix_;
};

}  // namespace

Result<Charter> read_charter(kv::Registry& registry, const std::string& data_folder,
                             const SettledStores& stores) {
  HITHER_ASSIGN(const auto bucket, connect_bucket_of(stores.choice));
  HITHER_ASSIGN(std::optional<kv::Registered> row, registry.get(kClusterRow));
  if (!row && stores.record.id.empty()) {
    const auto founded =
        found(registry, net::Authority::generate().identity(),
              ObjectSpace(data_folder, stores.choice, bucket, object::unique_name()), /*restoring=*/false);
    HITHER_ASSIGN(row, registry.get(kClusterRow));
    if (!row && !founded) {
      return fail(founded.error());
    }
  }
  HITHER_ASSIGN(const proto::ClusterRecord record, check_record(row, data_folder, stores.record.id));
  HITHER_ASSIGN(net::Identity authority, net::Identity::from_pem(record.authority()));
  ObjectSpace objects(data_folder, stores.choice, bucket, record.id());
  HITHER_TRY(objects.check_same_as({.bucket = record.bucket(), .id = record.id()}));
  return Charter{.authority = std::move(authority), .objects = std::move(objects)};
}

Result<kv::Guard> begin_restore(kv::Registry& registry, const net::Identity& authority,
                                const ObjectSpace& objects) {
  HITHER_ASSIGN(const std::optional<kv::Registered> row, registry.get(kClusterRow));
  const Result<std::string> value =
      row ? kv::swap_is_lost() : found(registry, authority, objects, /*restoring=*/true);
  if (!value) {
    return value.error().code == kv::kSwapLost ? fail(EEXIST,
                                                      "this database already holds a cluster, or part of a "
                                                      "restore; give --meta a new database")
                                               : fail(value.error());
  }
  return kv::Guard{.key = kClusterRow, .value = *value};
}

Result<void> finish_restore(kv::Registry& registry, const Listings& volumes) {
  for (const Listing& one : volumes) {
    HITHER_TRY(Chart::amend(registry, [&](Chart& chart) {
      proto::VolumeRecord& volume = chart.change_volume(one.key);
      volume.set_complete(true);
      volume.set_erased(one.is_purged());
      if (one.retirement) {
        *volume.mutable_retirement() = to_record(*one.retirement);
      }
      return Result<void>();
    }));
  }
  HITHER_ASSIGN(const std::optional<kv::Registered> row, registry.get(kClusterRow));
  proto::ClusterRecord record;
  if (!row || !record.ParseFromString(row->value)) {
    return fail(EIO, "the database was emptied during the restore; restore again");
  }
  record.set_restoring(false);
  return write_rows(registry,
                    std::array{kv::Swap{
                        .key = kClusterRow, .expected = row->revision, .value = record.SerializeAsString()}});
}

std::shared_ptr<Shelf> make_registry_shelf(kv::Registry& registry, ShelfKind kind) {
  constexpr std::array kPrefixes{"invitation/", "client/", "revoked/"};
  return std::make_shared<RegistryShelf>(registry, kPrefixes.at(std::to_underlying(kind)));
}

}  // namespace hither::server::cluster
