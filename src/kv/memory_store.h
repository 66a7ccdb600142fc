#pragma once

#include <memory>

#include "kv/store.h"

namespace hither::kv {

/// An empty store that lasts as long as the object does.
[[nodiscard]] std::unique_ptr<Store> make_memory_store();

}  // namespace hither::kv
