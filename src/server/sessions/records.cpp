#include "server/sessions/records.h"

#include <algorithm>
#include <ranges>

namespace hither::server {
namespace {

constexpr std::size_t kMostPrefetched = 65536;

}  // namespace

Records::Records(kv::Store& store, kv::Epoch epoch)
    : store_(store), epoch_(epoch), version_(or_nothing([&] { return store.latest_version(); })) {}

std::optional<std::string> Records::get_bytes(const std::string& key, kv::Version at) {
  if (const auto change = changes_.find(key); change != changes_.end() && at == kv::kLatest) {
    return change->second.bytes;
  }
  if (const auto known = prefetched_.find(key); known != prefetched_.end() && at == kv::kLatest) {
    return known->second;
  }
  std::optional<kv::Value> value = or_nothing([&] { return store_.get(key, std::min(at, at_)); });
  return value ? std::optional(std::move(value->bytes)) : std::nullopt;
}

std::vector<std::optional<std::string>> Records::get_many(std::span<const std::string> keys) {
  std::vector<std::optional<std::string>> values(keys.size());
  if (keys.empty()) {
    return values;
  }
  std::vector<std::optional<kv::Value>> stored = or_nothing([&] { return store_.get_many(keys, at_); });
  stored.resize(keys.size());
  for (std::size_t index = 0; index < stored.size(); ++index) {
    if (const auto change = changes_.find(keys[index]); change != changes_.end()) {
      values[index] = change->second.bytes;
    } else if (std::optional<kv::Value>& value = stored[index]) {
      values[index] = std::move(value->bytes);
    }
  }
  return values;
}

void Records::prefetch(std::vector<std::string> keys) {
  if (!prefetches()) {
    return;
  }
  if (prefetched_.size() + keys.size() > kMostPrefetched) {
    prefetched_.clear();
  }
  std::erase_if(
      keys, [this](const std::string& key) { return prefetched_.contains(key) || changes_.contains(key); });
  keys.resize(std::min(keys.size(), kMostPrefetched));
  if (keys.empty()) {
    return;
  }
  std::vector<std::optional<kv::Value>> stored = or_nothing([&] { return store_.get_many(keys, at_); });
  for (std::size_t index = 0; std::optional<kv::Value> & value : stored) {
    prefetched_.try_emplace(std::move(keys[index++]),
                            value ? std::optional(std::move(value->bytes)) : std::nullopt);
  }
}

std::vector<kv::Row> Records::scan(const std::string& begin, const std::string& end, std::size_t limit,
                                   kv::Version at) {
  // A range that can hold only one key may have been prefetched.
  if (end.size() == begin.size() + 1 && end.back() == '\0' && end.starts_with(begin) && limit != 0) {
    std::optional<std::string> bytes = get_bytes(begin, at);
    return bytes ? std::vector<kv::Row>{{.key = begin, .bytes = *std::move(bytes)}} : std::vector<kv::Row>();
  }
  auto change = changes_.lower_bound(begin);
  const auto last_change = at == kv::kLatest ? changes_.lower_bound(end) : change;
  const auto erased = std::count_if(change, last_change, [](const auto& one) { return !one.second.bytes; });
  std::vector<kv::Row> stored = or_nothing(
      [&] { return store_.scan(begin, end, limit + static_cast<std::size_t>(erased), std::min(at, at_)); });

  std::vector<kv::Row> rows;
  auto row = stored.begin();
  while (rows.size() < limit && (row != stored.end() || change != last_change)) {
    if (change == last_change || (row != stored.end() && row->key < change->first)) {
      rows.push_back(std::move(*row++));
      continue;
    }
    if (row != stored.end() && row->key == change->first) {
      ++row;
    }
    if (const auto& bytes = change->second.bytes) {
      rows.push_back({.key = change->first, .bytes = *bytes});
    }
    ++change;
  }
  return rows;
}

void Records::put(const std::string& key, const google::protobuf::MessageLite& message, Past past) {
  put_bytes(key, message.SerializeAsString(), past);
}

void Records::put_bytes(const std::string& key, std::string bytes, Past past) {
  change(key, {.bytes = std::move(bytes), .keep_history = past == Past::kKeep});
}

void Records::erase(const std::string& key, Past past) { change(key, {.keep_history = past == Past::kKeep}); }

void Records::change(const std::string& key, kv::Mutation mutation) {
  // Keys often come in order, and then need no search.
  const std::size_t count = changes_.size();
  const auto place = changes_.try_emplace(count == 0 ? changes_.end() : std::next(last_changed_), key);
  const bool is_new = changes_.size() != count;
  last_changed_ = place;
  if (undo_) {
    undo_->emplace_back(place, is_new ? nullptr : std::make_unique<kv::Mutation>(std::move(place->second)));
  }
  place->second = std::move(mutation);
}

void Records::roll_back() {
  changes_.clear();
  undo_.reset();
}

void Records::undo_attempt() {
  HITHER_CHECK(undo_.has_value());
  for (auto& [place, before] : *undo_ | std::views::reverse) {
    if (before) {
      place->second = std::move(*before);
    } else {
      changes_.erase(place);
    }
  }
  undo_.reset();
  last_changed_ = changes_.begin();
}

Result<void> Records::commit() {
  HITHER_CHECK(!undo_ && !is_past());
  if (!prefetched_.empty()) {
    prefetched_ = {};
  }
  if (!failure_ && !changes_.empty()) {
    std::vector<kv::Mutation> batch;
    batch.reserve(changes_.size());
    while (!changes_.empty()) {
      auto change = changes_.extract(changes_.begin());
      change.mapped().key = std::move(change.key());
      batch.push_back(std::move(change.mapped()));
    }
    version_ = or_nothing([&] { return store_.commit(epoch_, batch); });
  }
  return health();
}

void Records::set_failure(Error error) {
  if (!failure_) {
    failure_ = std::move(error);
  }
}

}  // namespace hither::server
