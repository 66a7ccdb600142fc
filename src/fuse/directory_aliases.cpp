#include "fuse/directory_aliases.h"

#include <algorithm>

namespace hither::fuse {

InodeId DirectoryAliases::place(InodeId directory, InodeId parent) {
  std::vector<Place>& places = places_[directory];
  if (const auto same = std::ranges::find(places, parent, &Place::parent); same != places.end()) {
    return same->node;
  }
  const InodeId node = places.empty() ? directory : InodeId{++last_alias_};
  if (is_alias(node)) {
    inodes_.emplace(node, directory);
  }
  places.push_back({.node = node, .parent = parent});
  return node;
}

void DirectoryAliases::move(InodeId directory, InodeId from, InodeId to) {
  const auto places = places_.find(directory);
  if (places == places_.end()) {
    return;
  }
  for (Place& place : places->second) {
    if (place.parent == from) {
      place.parent = to;
    } else if (place.parent == to) {
      place.parent = kNoInode;
    }
  }
}

void DirectoryAliases::forget(InodeId node) {
  if (const auto places = places_.find(inode_of(node)); places != places_.end()) {
    std::erase_if(places->second, [node](const Place& place) { return place.node == node; });
    if (places->second.empty()) {
      places_.erase(places);
    }
  }
  inodes_.erase(node);
}

bool DirectoryAliases::is_split(InodeId node) const {
  const auto places = places_.find(inodes_.contains(node) ? inodes_.at(node) : node);
  return places != places_.end() && places->second.size() > 1;
}

std::vector<InodeId> DirectoryAliases::nodes_of(InodeId inode) const {
  std::vector<InodeId> nodes{inode};
  if (const auto places = places_.find(inode); places != places_.end()) {
    for (const Place& place : places->second) {
      if (is_alias(place.node)) {
        nodes.push_back(place.node);
      }
    }
  }
  return nodes;
}

}  // namespace hither::fuse
