#pragma once

#include <memory>

#include "object/store.h"

namespace hither::object {

/// An empty store that lasts as long as the object does. It has room for half of the machine's memory.
[[nodiscard]] std::unique_ptr<Store> make_memory_store();

/// The same, with room for `capacity_bytes`. A put beyond that is ENOSPC.
[[nodiscard]] std::unique_ptr<Store> make_memory_store(std::uint64_t capacity_bytes);

}  // namespace hither::object
