#include "kv/batch.h"

#include <algorithm>

#include "base/bytes.h"

namespace hither::kv {

Result<std::vector<const Mutation*>> in_key_order(std::span<const Mutation> batch) {
  std::vector<const Mutation*> ordered;
  ordered.reserve(batch.size());
  for (const Mutation& mutation : batch) {
    ordered.push_back(&mutation);
  }
  if (!std::ranges::is_sorted(ordered, {}, &Mutation::key)) {
    std::ranges::sort(ordered, {}, &Mutation::key);
  }
  if (const auto twice = std::ranges::adjacent_find(ordered, {}, &Mutation::key); twice != ordered.end()) {
    return fail(EINVAL, "the key " + to_hex((*twice)->key) + " appears twice in one commit");
  }
  return ordered;
}

Failure epoch_is_over() {
  return fail(ESTALE, "another server has taken over the metadata store; stop this one");
}

}  // namespace hither::kv
