#pragma once

#include "kv/registry.h"
#include "server/shelf.h"

namespace hither::server::cluster {

/// With a row for each record, so that all servers of the cluster share it. The registry must outlast all
/// calls.
std::shared_ptr<Shelf> make_registry_shelf(kv::Registry& registry, ShelfKind kind);

}  // namespace hither::server::cluster
