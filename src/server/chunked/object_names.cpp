#include "server/chunked/object_names.h"

#include <algorithm>
#include <utility>

namespace hither::server {
namespace {

constexpr std::size_t kStock = 64;

}  // namespace

std::optional<std::string> ObjectNames::take(Duration patience) {
  std::unique_lock lock(mutex_);
  added_.wait_for(lock, patience, [this] { return !stock_.empty() || stopped_; });
  if (stock_.empty()) {
    return std::nullopt;
  }
  std::string name = std::move(stock_.back());
  stock_.pop_back();
  return name;
}

std::size_t ObjectNames::wanted() {
  const std::scoped_lock lock(mutex_);
  return stock_.size() < kStock / 2 ? kStock - stock_.size() : 0;
}

void ObjectNames::add(std::vector<std::string> names) {
  const std::scoped_lock lock(mutex_);
  std::ranges::move(names, std::back_inserter(stock_));
  added_.notify_all();
}

void ObjectNames::clear() {
  const std::scoped_lock lock(mutex_);
  stock_.clear();
}

void ObjectNames::abandon(std::string name, std::int64_t writable_until_s) {
  const std::scoped_lock lock(mutex_);
  abandoned_.push_back({.name = std::move(name), .writable_until_s = writable_until_s});
}

std::vector<ObjectNames::Abandoned> ObjectNames::take_abandoned() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(abandoned_, {});
}

void ObjectNames::stop_waiting() {
  const std::scoped_lock lock(mutex_);
  stopped_ = true;
  added_.notify_all();
}

}  // namespace hither::server
