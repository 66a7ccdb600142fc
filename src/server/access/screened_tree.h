#pragma once

#include "server/access/reach.h"

namespace hither::server {

/// A tree in which there is only what a client may read, for building its grants. Not thread-safe.
class ScreenedTree final : public LeasedTree {
 public:
  ScreenedTree(LeasedTree& whole, Reach& reach) : LeasedTree(&whole), whole_(whole), reach_(reach) {}

  const proto::Inode* inode(InodeId id) override { return reach_.shows(id) ? whole_.inode(id) : nullptr; }

  std::optional<proto::Entry> entry(InodeId directory, std::string_view name) override {
    std::optional<proto::Entry> found = whole_.entry(directory, name);
    return found && is_hidden(*found) ? std::nullopt : found;
  }

  proto::Page page(InodeId directory, fs::Cookie from, std::size_t limit) override {
    proto::Page page = whole_.page(directory, from, limit);
    if (reach_.policy().may_hide(reach_.policy().root())) {
      load_entries(page);
      auto& entries = *page.mutable_entries();
      entries.erase(
          std::remove_if(entries.begin(), entries.end(), [this](const auto& one) { return is_hidden(one); }),
          entries.end());
    }
    return page;
  }

  void load(std::vector<InodeId> ids) override { whole_.load(std::move(ids)); }
  void describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease) override {
    whole_.describe_manifest(file, from, limit, lease);
  }
  std::string path_of(InodeId id) override { return whole_.path_of(id); }
  Pins pins_on(InodeId id) override { return whole_.pins_on(id); }

  // It is only read.
  Result<void> apply(SessionId /*session*/, const proto::Operation& /*operation*/) override {
    return fail(EROFS);
  }
  void unpin(SessionId /*session*/, InodeId /*id*/) override {}

 private:
  bool is_hidden(const proto::Entry& entry) { return reach_.hides(InodeId{entry.inode()}); }

  LeasedTree& whole_;
  Reach& reach_;
};

}  // namespace hither::server
