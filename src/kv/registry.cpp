#include "kv/registry.h"

#include <set>

#include "base/bytes.h"

namespace hither::kv {

Result<void> check_swaps(std::span<const Swap> swaps) {
  std::set<std::string_view> keys;
  for (const Swap& swap : swaps) {
    if (!keys.insert(swap.key).second) {
      return fail(EINVAL, "the key " + printable(swap.key) + " appears twice in one swap");
    }
    // A database cannot lock a row that is not there.
    if (swap.expected == kAbsent && !swap.value) {
      return fail(EINVAL, "a swap expects " + printable(swap.key) + " to be absent, and does not write it");
    }
  }
  return {};
}

Failure swap_is_lost() { return fail(kSwapLost, "another server changed the registry first; try again"); }

}  // namespace hither::kv
