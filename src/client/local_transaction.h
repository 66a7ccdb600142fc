#pragma once

#include <sys/stat.h>

#include <functional>

#include "client/budgets.h"
#include "client/node_cache.h"

namespace hither::client {

/// One operation's view of the leased cache. The operation is journalled before the cache changes.
class LocalTransaction final : public fs::Transaction {
 public:
  /// `journal` records the operation, and returns the position of its data.
  LocalTransaction(NodeCache& nodes, Budgets& budgets, std::function<Result<std::uint64_t>()> journal)
      : nodes_(nodes), budgets_(budgets), journal_(std::move(journal)) {}

  /// 0 if the operation changed nothing.
  [[nodiscard]] std::uint64_t position() const { return position_; }

  /// The inode that lost its last name, if any.
  [[nodiscard]] InodeId orphaned() const { return orphaned_; }

  Result<const proto::Inode*> read(InodeId inode) override { return &nodes_.at(inode).record; }

  Result<std::optional<fs::Child>> find(InodeId directory, std::string_view name) override {
    return nodes_.child(directory, name);
  }

  Result<void> read_manifest(const proto::Write& write) override {
    HITHER_CHECK(nodes_.at(InodeId{write.inode()}).has_manifest());
    return {};
  }

  Result<void> begin_changes() override {
    HITHER_ASSIGN(position_, journal_());
    return {};
  }

  proto::Inode& edit(InodeId inode) override {
    Node& node = nodes_.at(inode);
    HITHER_CHECK(node.has(proto::LEASE_EXCLUSIVE));
    return node.record;
  }

  proto::Inode& add(InodeId inode) override { return nodes_.add(inode).record; }

  void set_entry(InodeId directory, std::string_view name, std::optional<fs::Child> child) override {
    auto& entries = nodes_.at(directory).listing->entries;
    std::pair key{fs::cookie_of(name), std::string(name)};
    if (!child) {
      entries.erase(key);
      return;
    }
    entries[std::move(key)] = *child;
    if (Node& node = nodes_.at(child->inode); S_ISDIR(child->type) && !node.listing) {
      node.listing = std::make_unique<Listing>();
      node.listing->known.add(0, fs::kEndCookie);
    }
  }

  std::int64_t edit_manifest(const proto::Write& write) override {
    return nodes_.at(InodeId{write.inode()}).manifest.apply(write, position_);
  }

  void charge(QuotaId quota, fs::Amount amount) override { budgets_.spend(quota, amount); }

  void orphan(InodeId inode, bool open) override {
    Node& node = nodes_.at(inode);
    node.deleted = !open;
    if (node.listing) {
      node.listing->known.add(0, fs::kEndCookie);
    }
    orphaned_ = inode;
  }

 private:
  NodeCache& nodes_;
  Budgets& budgets_;
  std::function<Result<std::uint64_t>()> journal_;
  std::uint64_t position_ = 0;
  InodeId orphaned_ = kNoInode;
};

}  // namespace hither::client
