#pragma once

#include <span>
#include <vector>

#include "base/result.h"
#include "kv/store.h"

namespace hither::kv {

/// The mutations of a batch, ordered by key. EINVAL if a key appears twice.
Result<std::vector<const Mutation*>> in_key_order(std::span<const Mutation> batch);

/// The ESTALE that every store gives to a commit under an epoch that is over.
[[nodiscard]] Failure epoch_is_over();

}  // namespace hither::kv
