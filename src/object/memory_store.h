#pragma once

#include <atomic>
#include <memory>

#include "object/store.h"

namespace hither::object {

/// The bytes that are free, for all the stores that share it.
using MemoryRoom = std::shared_ptr<std::atomic<std::uint64_t>>;

/// Half of the machine's memory, or of the container's limit.
[[nodiscard]] std::uint64_t usual_memory_capacity();

/// An empty store that lasts as long as the object does. A put beyond its room is ENOSPC.
[[nodiscard]] std::unique_ptr<Store> make_memory_store(MemoryRoom room);

/// The same, with room of its own.
[[nodiscard]] std::unique_ptr<Store> make_memory_store(
    std::uint64_t capacity_bytes = usual_memory_capacity());

}  // namespace hither::object
