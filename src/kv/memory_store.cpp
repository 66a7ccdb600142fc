#include "kv/memory_store.h"

#include <algorithm>
#include <map>
#include <mutex>
#include <shared_mutex>

#include "kv/batch.h"

namespace hither::kv {
namespace {

/// The values that one key has had, oldest first.
class Timeline {
 public:
  [[nodiscard]] bool empty() const { return spans_.empty(); }

  [[nodiscard]] const Value* value_at(Version at) const {
    const auto later =
        std::ranges::upper_bound(spans_, at, {}, [](const Span& span) { return span.value.version; });
    if (later == spans_.begin()) {
      return nullptr;
    }
    const Span& span = *std::prev(later);
    return span.is_current() || at < span.until ? &span.value : nullptr;
  }

  void apply(const Mutation& mutation, Version version) {
    if (!spans_.empty() && spans_.back().is_current()) {
      if (mutation.keep_history) {
        spans_.back().until = version;
      } else {
        spans_.pop_back();
      }
    }
    if (mutation.bytes) {
      spans_.push_back({.value = {.bytes = *mutation.bytes, .version = version}});
    }
  }

  /// Returns how many values it dropped.
  std::size_t prune(const Kept& kept) {
    return std::erase_if(spans_, [&](const Span& span) {
      return !span.is_current() && !kept.any_in(span.value.version, span.until);
    });
  }

 private:
  struct Span {
    Value value;
    Version until = kLatest;  ///< The commit that replaced or erased it.

    [[nodiscard]] bool is_current() const { return until == kLatest; }
  };

  std::vector<Span> spans_;
};

class MemoryStore final : public Store {
 public:
  Result<Epoch> begin_epoch() override {
    const std::scoped_lock lock(mutex_);
    return ++epoch_;
  }

  Result<Version> latest_version() override {
    const std::shared_lock lock(mutex_);
    return version_;
  }

  Result<std::optional<Value>> get(std::string_view key, Version at) override {
    const std::shared_lock lock(mutex_);
    return find(key, at);
  }

  Result<std::vector<std::optional<Value>>> get_many(std::span<const std::string> keys, Version at) override {
    std::vector<std::optional<Value>> values;
    values.reserve(keys.size());
    const std::shared_lock lock(mutex_);
    for (const std::string& key : keys) {
      values.push_back(find(key, at));
    }
    return values;
  }

  Result<std::vector<Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                Version at) override {
    std::vector<Row> rows;
    const std::shared_lock lock(mutex_);
    for (auto next = timelines_.lower_bound(begin);
         next != timelines_.end() && next->first < end && rows.size() < limit; ++next) {
      if (const Value* value = next->second.value_at(at)) {
        rows.push_back({.key = next->first, .bytes = value->bytes});
      }
    }
    return rows;
  }

  Result<Version> commit(Epoch epoch, std::span<const Mutation> batch) override {
    HITHER_ASSIGN(const auto ordered, in_key_order(batch));
    const std::scoped_lock lock(mutex_);
    if (epoch == 0 || epoch != epoch_) {
      return epoch_is_over();
    }
    ++version_;
    for (const Mutation* mutation : ordered) {
      const auto entry = timelines_.try_emplace(mutation->key).first;
      entry->second.apply(*mutation, version_);
      if (entry->second.empty()) {
        timelines_.erase(entry);
      }
    }
    return version_;
  }

  Result<Pruning> prune(Epoch epoch, const Kept& kept, Pruning so_far, std::size_t limit) override {
    const std::scoped_lock lock(mutex_);
    if (epoch == 0 || epoch != epoch_) {
      return epoch_is_over();
    }
    auto next = timelines_.lower_bound(so_far.key);
    for (; next != timelines_.end() && limit > 0; --limit) {
      so_far.dropped += next->second.prune(kept);
      next = next->second.empty() ? timelines_.erase(next) : std::next(next);
    }
    so_far.done = next == timelines_.end();
    so_far.key = so_far.done ? "" : next->first;
    return so_far;
  }

 private:
  [[nodiscard]] std::optional<Value> find(std::string_view key, Version at) const {
    const auto entry = timelines_.find(key);
    const Value* value = entry == timelines_.end() ? nullptr : entry->second.value_at(at);
    return value == nullptr ? std::nullopt : std::optional(*value);
  }

  std::shared_mutex mutex_;
  std::map<std::string, Timeline, std::less<>> timelines_;
  Epoch epoch_ = 0;
  Version version_ = 0;
};

}  // namespace

std::unique_ptr<Store> make_memory_store() { return std::make_unique<MemoryStore>(); }

}  // namespace hither::kv
