#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "kv/postgres_pool.h"
#include "kv/registry.h"
#include "kv/store.h"

namespace hither::kv::postgres {

/// The furthest that the database has acknowledged to this process that a store has come.
struct Acknowledged {
  std::atomic<Epoch> epoch = 0;
  std::atomic<Version> version = 0;
  std::atomic<bool> was_lost = false;
};

/// What every key of the store starts with, in the tables that all stores share.
[[nodiscard]] std::string prefix_of(std::uint64_t id);

/// The store whose row of hither_stores has that id.
[[nodiscard]] std::unique_ptr<Store> make_store(std::shared_ptr<Pool> pool, std::uint64_t id,
                                                std::optional<Guard> guard,
                                                std::shared_ptr<Acknowledged> acknowledged);

}  // namespace hither::kv::postgres
