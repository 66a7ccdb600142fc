#include "client/node_cache.h"

#include <sys/stat.h>

#include <algorithm>
#include <deque>

#include "fs/limits.h"

namespace hither::client {

Node* NodeCache::find(InodeId inode) {
  const auto found = nodes_.find(inode);
  return found == nodes_.end() ? nullptr : &found->second;
}

Node* NodeCache::use(InodeId inode) {
  Node* node = find(inode);
  if (node != nullptr) {
    node->last_use = ++uses_;
  }
  return node;
}

std::optional<fs::Child> NodeCache::child(InodeId directory, std::string_view name) {
  const Node& node = at(directory);
  return node.listing ? node.listing->find(fs::cookie_of(name), name) : std::nullopt;
}

Result<bool> NodeCache::satisfies(const Want& want) {
  const Node* node = use(want.inode);
  if (node == nullptr) {
    return false;
  }
  if (node->deleted && (want.mode == proto::LEASE_EXCLUSIVE || (want.manifest && !node->has_manifest()))) {
    return fail(ESTALE);
  }
  if (!node->has(want.mode) || (want.manifest && !node->has_manifest())) {
    return false;
  }
  if (!node->listing) {
    return true;
  }
  if (want.list_from && !node->listing->known.contains(*want.list_from)) {
    return false;
  }
  return (!want.name || has_name(*node->listing, *want.name, want.child_mode)) &&
         (!want.ancestors || has_ancestors(want.inode));
}

bool NodeCache::has_name(const Listing& listing, std::string_view name, LeaseMode child_mode) {
  const fs::Cookie cookie = fs::cookie_of(name);
  if (!listing.known.contains(cookie)) {
    return false;
  }
  const auto entry = listing.find(cookie, name);
  if (!entry || child_mode == proto::LEASE_NONE) {
    return true;
  }
  const Node* child = use(entry->inode);
  return child != nullptr && child->has(child_mode);
}

bool NodeCache::has_ancestors(InodeId directory) {
  const Node* node = find(directory);
  for (std::size_t depth = 0;
       directory != kRootInode && node->record.links() != 0 && depth < fs::kMaximumDepth; ++depth) {
    directory = InodeId{node->record.parent()};
    node = use(directory);
    if (node == nullptr || node->recalled) {
      return false;
    }
  }
  return true;
}

void NodeCache::describe(const Want& want, bool everything, proto::Want& message) {
  const Node* node = find(want.inode);
  message.set_inode(raw(want.inode));
  message.set_mode(want.mode);
  message.set_child_mode(want.child_mode);
  message.set_ancestors(want.ancestors);
  if (want.name) {
    message.set_name(std::string(*want.name));
  }
  const auto cookie = want.name ? fs::cookie_of(*want.name) : want.list_from;
  if (cookie && (everything || node == nullptr || node->recalled || !node->listing ||
                 !node->listing->known.contains(*cookie))) {
    message.set_list_from(*cookie);
  }
  if (want.manifest && (node == nullptr || !node->has_manifest())) {
    message.set_manifest_from(node == nullptr ? 0 : node->manifest_known);
  }
}

void NodeCache::accept(proto::Grant grant) {
  for (proto::Lease& lease : *grant.mutable_leases()) {
    accept(lease);
  }
  for (const proto::Page& page : grant.pages()) {
    accept(page);
  }
}

void NodeCache::accept(proto::Lease& lease) {
  Node* node = find(InodeId{lease.inode()});
  // Under a lease that has been held throughout, what is here is the same as the server's, or newer.
  if (node == nullptr) {
    if (!lease.has_record()) {
      return;
    }
    node = &nodes_[InodeId{lease.inode()}];
    node->record = std::move(*lease.mutable_record());
    if (node->record.allocated() == 0) {
      node->manifest_known = fs::kEndOfFile;
    }
    if (S_ISDIR(node->record.mode())) {
      node->listing = std::make_unique<Listing>();
      node->listing->known.add(0, node->record.entries() == 0 ? fs::kEndCookie : 0);
    }
    node->foreign_locks.assign(lease.locks().begin(), lease.locks().end());
    if (lease.has_clearance()) {
      node->clearance =
          std::make_unique<fs::Clearance>(fs::Clearance::from(lease.clearance(), node->listing != nullptr));
    }
  }
  node->mode = lease.mode();
  node->stamp = lease.stamp();
  node->granted = ++grants_;
  node->recalled = false;
  if (lease.has_manifest() && lease.manifest().begin() <= node->manifest_known &&
      lease.manifest().end() > node->manifest_known) {
    for (const proto::Extent& extent : lease.extents()) {
      node->manifest.insert(fs::from_message(extent));
    }
    node->manifest_known = lease.manifest().end();
  }
}

void NodeCache::accept(const proto::Page& page) {
  const Node* node = find(InodeId{page.directory()});
  if (node == nullptr || !node->listing) {
    return;
  }
  Listing& listing = *node->listing;
  for (const proto::Entry& entry : page.entries()) {
    if (const fs::Cookie cookie = fs::cookie_of(entry.name()); !listing.known.contains(cookie)) {
      listing.entries[{cookie, entry.name()}] = {.inode = InodeId{entry.inode()}, .type = entry.type()};
    }
  }
  listing.known.add(page.cookies().begin(), page.cookies().end());
}

Node& NodeCache::add(InodeId inode) {
  Node& node = nodes_[inode];
  node.mode = proto::LEASE_EXCLUSIVE;
  node.manifest_known = fs::kEndOfFile;
  node.content_seen = true;
  node.last_use = ++uses_;
  return node;
}

void NodeCache::walk(InodeId directory, std::size_t limit,
                     const std::function<bool(InodeId, Node&, bool)>& visit) {
  for (std::deque queue{directory}; !queue.empty(); queue.pop_front()) {
    const Node* parent = find(queue.front());
    if (parent == nullptr || !parent->listing) {
      continue;
    }
    for (const auto& [key, entry] : parent->listing->entries) {
      if (limit-- == 0) {
        return;
      }
      Node* node = find(entry.inode);
      if (node != nullptr && visit(entry.inode, *node, queue.front() == directory) && node->listing) {
        queue.push_back(entry.inode);
      }
    }
  }
}

std::vector<InodeId> NodeCache::least_used(std::size_t count,
                                           const std::function<bool(InodeId, const Node&)>& eligible) {
  // What has never been used was prefetched, and is as old as its grant. Grants and uses both only grow,
  // but not at one pace, so each kind gives up its own older part.
  std::array<std::vector<std::pair<std::uint64_t, InodeId>>, 2> kinds;
  for (const auto& [inode, node] : nodes_) {
    if (eligible(inode, node)) {
      kinds.at(node.last_use == 0 ? 0 : 1)
          .emplace_back(node.last_use == 0 ? node.granted : node.last_use, inode);
    }
  }
  const std::size_t total = std::max(count, kinds[0].size() + kinds[1].size());
  std::vector<InodeId> oldest;
  for (auto& kind : kinds) {
    const auto share = kind.begin() + static_cast<std::ptrdiff_t>(kind.size() * count / total);
    std::ranges::nth_element(kind, share);
    std::transform(kind.begin(), share, std::back_inserter(oldest),
                   [](const auto& one) { return one.second; });
  }
  return oldest;
}

}  // namespace hither::client
