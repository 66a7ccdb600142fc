#pragma once

#include <cstdint>
#include <functional>

#include "base/ids.h"
#include "base/result.h"
#include "client/call.h"

namespace hither::client {

struct Core;

struct Warmed {
  std::uint64_t files = 0;
  std::uint64_t bytes = 0;
  bool cache_full = false;  ///< It stopped early, because more would only push out what it had fetched.
};

/// Brings a file, or everything below a directory, into the caches. `progress` is called now and then, on
/// this thread. Thread-safe.
Result<Warmed> warm(Core& core, Call& call, InodeId top, const std::function<void(const Warmed&)>& progress);

}  // namespace hither::client
