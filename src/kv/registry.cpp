#include "kv/registry.h"

#include <map>
#include <mutex>
#include <set>

#include "base/bytes.h"

namespace hither::kv {
namespace {

class MemoryRegistry final : public Registry {
 public:
  Result<std::optional<Registered>> get(std::string_view key) override {
    const std::scoped_lock lock(mutex_);
    const auto row = rows_.find(key);
    return row == rows_.end() ? std::nullopt : std::optional(row->second);
  }

  Result<std::vector<Registered>> list(std::string_view prefix) override {
    const std::scoped_lock lock(mutex_);
    std::vector<Registered> found;
    for (auto row = rows_.lower_bound(prefix); row != rows_.end() && row->first.starts_with(prefix); ++row) {
      found.push_back(row->second);
    }
    return found;
  }

  Result<Revision> swap(std::span<const Swap> swaps) override {
    HITHER_TRY(check_swaps(swaps));
    const std::scoped_lock lock(mutex_);
    for (const Swap& swap : swaps) {
      const auto row = rows_.find(swap.key);
      if (swap.expected != (row == rows_.end() ? kAbsent : row->second.revision)) {
        return swap_is_lost();
      }
    }
    ++revision_;
    for (const Swap& swap : swaps) {
      if (swap.only_check) {
        continue;
      }
      if (swap.value) {
        rows_[swap.key] = {.key = swap.key, .value = *swap.value, .revision = revision_};
      } else {
        rows_.erase(swap.key);
      }
    }
    return revision_;
  }

 private:
  std::mutex mutex_;
  std::map<std::string, Registered, std::less<>> rows_;
  Revision revision_ = kAbsent;
};

}  // namespace

std::unique_ptr<Registry> make_memory_registry() { return std::make_unique<MemoryRegistry>(); }

Result<void> check_swaps(std::span<const Swap> swaps) {
  std::set<std::string_view> keys;
  for (const Swap& swap : swaps) {
    if (!keys.insert(swap.key).second) {
      return fail(EINVAL, "the key " + printable(swap.key) + " appears twice in one swap");
    }
    // A database cannot lock a row that is not there.
    if (swap.expected == kAbsent && (swap.only_check || !swap.value)) {
      return fail(EINVAL, "a swap expects " + printable(swap.key) + " to be absent, and does not write it");
    }
  }
  return {};
}

Failure swap_is_lost() { return fail(kSwapLost, "another server changed the registry first; try again"); }

}  // namespace hither::kv
