#include "kv/memory_registry.h"

#include <map>
#include <mutex>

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

}  // namespace hither::kv
