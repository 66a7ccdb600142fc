#pragma once

#include <functional>
#include <unordered_map>

#include "client/node.h"

namespace hither::client {

/// What a call needs before it can go ahead without the server.
struct Want {
  InodeId inode{};
  LeaseMode mode = proto::LEASE_SHARED;
  std::optional<std::string_view> name;      ///< Whether this name exists,
  LeaseMode child_mode = proto::LEASE_NONE;  ///< and this lease on what it leads to.
  std::optional<fs::Cookie> list_from;
  bool manifest = false;
  bool ancestors = false;
};

/// The inodes that a session holds leases on. Does no I/O. Not thread-safe.
class NodeCache {
 public:
  /// Null without a lease. Lasts until the node is erased.
  [[nodiscard]] Node* find(InodeId inode);
  [[nodiscard]] Node& at(InodeId inode) { return nodes_.at(inode); }

  /// For a want that is satisfied.
  [[nodiscard]] std::optional<fs::Child> child(InodeId directory, std::string_view name);

  /// Also counts as a use of the nodes. ESTALE for a change to an inode that has been deleted.
  Result<bool> satisfies(const Want& want);

  /// Asks for all of a want's leases, but for a page that is here only with `everything`.
  void describe(const Want& want, bool everything, proto::Want& message);

  void accept(proto::Grant grant);

  /// A node for an inode that this session makes.
  Node& add(InodeId inode);
  void erase(InodeId inode) { nodes_.erase(inode); }
  void clear() { nodes_.clear(); }

  /// Visits what is cached below a directory, breadth first, for at most `limit` entries. It goes into the
  /// directories for which `visit` returns true.
  void walk(InodeId directory, std::size_t limit,
            const std::function<bool(InodeId, Node&, bool is_child)>& visit);

  /// The `count` nodes that have gone unused the longest, among those that are `eligible`.
  std::vector<InodeId> least_used(std::size_t count,
                                  const std::function<bool(InodeId, const Node&)>& eligible);

  [[nodiscard]] std::size_t size() const { return nodes_.size(); }

 private:
  Node* use(InodeId inode);
  bool has_name(const Listing& listing, std::string_view name, LeaseMode child_mode);
  bool has_ancestors(InodeId directory);
  void accept(proto::Lease& lease);
  void accept(const proto::Page& page);

  std::unordered_map<InodeId, Node> nodes_;
  std::uint64_t uses_ = 0;
  std::uint64_t grants_ = 0;
};

}  // namespace hither::client
