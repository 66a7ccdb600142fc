#pragma once

#include <memory>

#include "kv/postgres_pool.h"
#include "kv/registry.h"

namespace hither::kv::postgres {

/// The registry in the table hither_registry, on connections of its own.
[[nodiscard]] std::unique_ptr<Registry> make_registry(std::shared_ptr<Dialler> dialler);

}  // namespace hither::kv::postgres
