#pragma once

#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "server/access/rule_book.h"

namespace hither::server {

/// What all parts of a server must know of who may do what: the policy in force, and the clients that are
/// revoked. Thread-safe, and never blocks.
class Warden {
 public:
  using Book = std::shared_ptr<const RuleBook>;

  /// Whoever still acts on a book holds it, which shows when a new one has taken effect.
  [[nodiscard]] Book book() const {
    const std::scoped_lock lock(mutex_);
    return book_;
  }

  /// Returns the old one.
  Book replace(RuleBook book) {
    const std::scoped_lock lock(mutex_);
    return std::exchange(book_, std::make_shared<const RuleBook>(std::move(book)));
  }

  /// Whether the peer may read all that its volume holds.
  [[nodiscard]] bool sees_everything(const net::Peer& peer) const {
    const fs::Policy policy = book()->policy_for(peer);
    return !is_confined(peer) && !policy.may_hide(policy.root());
  }

  /// False if it was already.
  bool revoke(const std::string& client) {
    const std::scoped_lock lock(mutex_);
    return revoked_.insert(client).second;
  }

  [[nodiscard]] bool is_revoked(const std::string& client) const {
    const std::scoped_lock lock(mutex_);
    return revoked_.contains(client);
  }

  [[nodiscard]] std::vector<std::string> revoked() const {
    const std::scoped_lock lock(mutex_);
    return {revoked_.begin(), revoked_.end()};
  }

 private:
  mutable std::mutex mutex_;
  Book book_ = std::make_shared<const RuleBook>();
  std::set<std::string> revoked_;
};

}  // namespace hither::server
