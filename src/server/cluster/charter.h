#pragma once

#include "kv/registry.h"
#include "net/certificate.h"
#include "server/catalog.h"
#include "server/object_space.h"

/// How a database comes to hold a cluster, and what all its servers share besides the chart.
namespace hither::server::cluster {

struct Charter {
  net::Identity authority;
  ObjectSpace objects;
};

/// Founds a cluster if there is none, and the data folder has never served. Refuses a folder of another
/// cluster, other objects than the cluster's, and a restore that is not finished.
Result<Charter> read_charter(kv::Registry& registry, const std::string& data_folder,
                             const SettledStores& stores);

/// EEXIST if there is a cluster. Returns the guard for the stores, which holds until finish_restore().
Result<kv::Guard> begin_restore(kv::Registry& registry, const net::Identity& authority,
                                const ObjectSpace& objects);
Result<void> finish_restore(kv::Registry& registry, const Listings& volumes);

}  // namespace hither::server::cluster
