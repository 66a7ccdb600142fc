#pragma once

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "fs/names.h"
#include "fs/transaction.h"

namespace hither::client {

/// A directory's entries in the order of their cookies and names, used like a std::map. The cookies lie side
/// by side in blocks, so a search among a million waits for memory a few times, and not at every level of a
/// tree. Any change ends all iterators. Not thread-safe.
class EntryMap {
 public:
  using Key = std::pair<fs::Cookie, std::string>;
  using Entry = std::pair<Key, fs::Child>;

  class Iterator {
   public:
    const Entry& operator*() const { return *map_->blocks_[block_][index_].entry; }
    const Entry* operator->() const { return &**this; }
    Iterator& operator++() { return *this = {map_, block_, index_ + 1}; }
    bool operator==(const Iterator&) const = default;

   private:
    friend class EntryMap;

    /// The end of a block means the start of the next.
    Iterator(const EntryMap* map, std::size_t block, std::size_t index);

    const EntryMap* map_;
    std::size_t block_;
    std::size_t index_;
  };

  [[nodiscard]] Iterator begin() const { return {this, 0, 0}; }
  [[nodiscard]] Iterator end() const { return {this, blocks_.size(), 0}; }
  [[nodiscard]] Iterator lower_bound(const Key& key) const;
  [[nodiscard]] Iterator find(const Key& key) const;

  fs::Child& operator[](Key key);
  void erase(const Key& key);

 private:
  struct Slot {
    fs::Cookie cookie;
    std::unique_ptr<Entry> entry;
  };
  using Block = std::vector<Slot>;

  [[nodiscard]] bool is_at(const Iterator& place, const Key& key) const;
  void split(std::size_t block);

  std::vector<Block> blocks_;      ///< None is empty.
  std::vector<fs::Cookie> lasts_;  ///< The last cookie of each.
};

}  // namespace hither::client
