#pragma once

#include <memory>

#include "kv/registry.h"

namespace hither::kv {

/// An empty registry that lasts as long as the object does.
[[nodiscard]] std::unique_ptr<Registry> make_memory_registry();

}  // namespace hither::kv
