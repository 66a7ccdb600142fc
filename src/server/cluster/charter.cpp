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
  HITHER_TRY(registry.swap(std::array{kv::Swap{.key = kClusterRow, .value = value}}));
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
  const kv::Swap finish{.key = kClusterRow, .expected = row->revision, .value = record.SerializeAsString()};
  HITHER_TRY(registry.swap({&finish, 1}));
  return {};
}

}  // namespace hither::server::cluster
