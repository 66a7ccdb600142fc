#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <unordered_map>
#include <utility>

namespace hither::client {

/// A map that keeps its entries in order of use, and the sum of their costs. Not thread-safe.
template <typename Key, typename Value, typename Hash = std::hash<Key>>
class Lru {
 public:
  struct Entry {
    Key key;
    Value value;
    std::uint64_t cost = 0;
  };

  Lru() = default;
  Lru(const Lru&) = delete;
  Lru& operator=(const Lru&) = delete;
  Lru(Lru&&) noexcept = default;
  Lru& operator=(Lru&&) noexcept = default;
  ~Lru() = default;

  [[nodiscard]] bool contains(const Key& key) const { return places_.contains(key); }
  [[nodiscard]] const std::list<Entry>& oldest_first() const { return entries_; }

  /// Makes the entry the newest. Null if there is none.
  Value* use(const Key& key) {
    const auto found = places_.find(key);
    if (found == places_.end()) {
      return nullptr;
    }
    entries_.splice(entries_.end(), entries_, found->second);
    return &found->second->value;
  }

  /// Adds or replaces an entry, as the newest.
  void put(const Key& key, Value value, std::uint64_t cost) {
    erase(key);
    places_.emplace(key, entries_.insert(entries_.end(), Entry{key, std::move(value), cost}));
    cost_ += cost;
  }

  void erase(const Key& key) {
    if (const auto place = places_.extract(key)) {
      cost_ -= place.mapped()->cost;
      entries_.erase(place.mapped());
    }
  }

  /// Takes out the oldest entries until the rest cost at most `limit`.
  std::list<Entry> trim(std::uint64_t limit) {
    std::list<Entry> taken;
    while (cost_ > limit) {
      cost_ -= entries_.front().cost;
      places_.erase(entries_.front().key);
      taken.splice(taken.end(), entries_, entries_.begin());
    }
    return taken;
  }

 private:
  std::list<Entry> entries_;
  std::unordered_map<Key, typename std::list<Entry>::iterator, Hash> places_;
  std::uint64_t cost_ = 0;
};

}  // namespace hither::client
