#include "client/entry_map.h"

#include <algorithm>
#include <iterator>

namespace hither::client {
namespace {

constexpr std::size_t kFullBlock = 128;

auto position(auto& vector, std::size_t index) { return vector.begin() + static_cast<std::ptrdiff_t>(index); }

}  // namespace

EntryMap::Iterator::Iterator(const EntryMap* map, std::size_t block, std::size_t index)
    : map_(map), block_(block), index_(index) {
  if (block < map->blocks_.size() && index == map->blocks_[block].size()) {
    ++block_;
    index_ = 0;
  }
}

EntryMap::Iterator EntryMap::lower_bound(const Key& key) const {
  const auto block = static_cast<std::size_t>(std::ranges::lower_bound(lasts_, key.first) - lasts_.begin());
  if (block == blocks_.size()) {
    return end();
  }
  // Counting reads the whole block at once, where halving would wait for each part in turn.
  const auto below =
      std::ranges::count_if(blocks_[block], [&](const Slot& slot) { return slot.cookie < key.first; });
  Iterator place(this, block, static_cast<std::size_t>(below));
  while (place != end() && blocks_[place.block_][place.index_].cookie == key.first && place->first < key) {
    ++place;
  }
  return place;
}

bool EntryMap::is_at(const Iterator& place, const Key& key) const {
  return place != end() && blocks_[place.block_][place.index_].cookie == key.first && place->first == key;
}

EntryMap::Iterator EntryMap::find(const Key& key) const {
  const Iterator place = lower_bound(key);
  return is_at(place, key) ? place : end();
}

fs::Child& EntryMap::operator[](Key key) {
  const Iterator place = lower_bound(key);
  if (is_at(place, key)) {
    return blocks_[place.block_][place.index_].entry->second;
  }
  if (blocks_.empty()) {
    blocks_.emplace_back();
    lasts_.emplace_back();
  }
  const std::size_t number = std::min(place.block_, blocks_.size() - 1);
  Block& block = blocks_[number];
  const fs::Cookie cookie = key.first;
  const auto slot = block.insert(number == place.block_ ? position(block, place.index_) : block.end(),
                                 {cookie, std::make_unique<Entry>(std::move(key), fs::Child{})});
  fs::Child& child = slot->entry->second;
  lasts_[number] = block.back().cookie;
  if (block.size() == kFullBlock) {
    split(number);
  }
  return child;
}

void EntryMap::split(std::size_t block) {
  Block& full = blocks_[block];
  Block upper(std::make_move_iterator(position(full, kFullBlock / 2)), std::make_move_iterator(full.end()));
  full.resize(kFullBlock / 2);
  lasts_.insert(position(lasts_, block), full.back().cookie);
  blocks_.insert(position(blocks_, block + 1), std::move(upper));
}

void EntryMap::erase(const Key& key) {
  const Iterator place = find(key);
  if (place == end()) {
    return;
  }
  Block& block = blocks_[place.block_];
  block.erase(position(block, place.index_));
  if (block.empty()) {
    blocks_.erase(position(blocks_, place.block_));
    lasts_.erase(position(lasts_, place.block_));
  } else {
    lasts_[place.block_] = block.back().cookie;
  }
}

}  // namespace hither::client
