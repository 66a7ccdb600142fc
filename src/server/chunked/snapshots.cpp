#include "server/chunked/snapshots.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>

#include "fs/inode_numbers.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

std::string shown(Tree& tree, InodeId folder) { return folder == kRootInode ? "/" : tree.path_of(folder); }

}  // namespace

std::pair<std::string, std::string> shelf_keys() {
  return {keys::entries(fs::shelf_of(kNoInode), 0), keys::end_of(keys::make('e'))};
}

std::vector<FolderSnapshot> list_snapshots(Records& records, InodeId folder) {
  const auto [begin, end] = folder == kNoInode
                                ? shelf_keys()
                                : std::pair(keys::entries(fs::shelf_of(folder), 0),
                                            keys::entries(fs::shelf_of(folder), fs::kEndCookie));
  std::vector<FolderSnapshot> found;
  for (const kv::Row& row : records.scan(begin, end)) {
    const auto entry = records.parse<proto::Entry>(row.bytes);
    proto::Snapshot& snapshot = found.emplace_back(FolderSnapshot{.folder = InodeId{entry.inode()}}).snapshot;
    snapshot.set_name(std::string(keys::name_in_entry(row.key)));
    snapshot.set_version(entry.version());
    *snapshot.mutable_made() = entry.made();
  }
  std::ranges::sort(found, {}, [](const FolderSnapshot& one) { return one.snapshot.version(); });
  return found;
}

Result<proto::Snapshot> create_snapshot(Tree& tree, kv::Version next_version, InodeId folder,
                                        const std::string& name, const proto::Time& now) {
  if (const Result<void> legal = fs::check_name(name); !legal) {
    return fail(legal.error().code,
                fmt::format("'{}' cannot name a snapshot; use a file name of up to 255 bytes, with no slash",
                            printable(name)));
  }
  if (tree.entry(fs::shelf_of(folder), name)) {
    return fail(EEXIST, fmt::format("{} already has a snapshot '{}'; choose another name, or delete that one",
                                    shown(tree, folder), printable(name)));
  }
  if (tree.entry(folder, fs::kShelfName)) {
    return fail(
        EEXIST,
        fmt::format("{} holds something named .snapshots, where its snapshots would be; rename that first",
                    shown(tree, folder)));
  }
  proto::Entry entry;
  entry.set_inode(raw(folder));
  entry.set_type(S_IFDIR);
  entry.set_version(next_version);
  *entry.mutable_made() = now;
  tree.set_snapshot(folder, name, entry);
  proto::Snapshot snapshot;
  snapshot.set_name(name);
  snapshot.set_version(next_version);
  *snapshot.mutable_made() = now;
  return snapshot;
}

Result<kv::Version> find_snapshot(Tree& tree, InodeId folder, const std::string& name) {
  if (const auto entry = tree.entry(fs::shelf_of(folder), name)) {
    return entry->version();
  }
  return fail(ENOENT, fmt::format("{} has no snapshot '{}'; see 'hither snapshot list'", shown(tree, folder),
                                  printable(name)));
}

Result<Spot> choose_snapshot(Places& places, Records& records, const std::string& wanted) {
  Tree& tree = places.tree_at(0);
  if (const std::size_t slash = wanted.rfind('/'); slash != std::string::npos) {
    proto::Place place;
    place.set_path(wanted.substr(0, slash));
    HITHER_ASSIGN(const Spot spot, places.find(place));
    const InodeId folder = spot.version == 0 ? fs::owner_of_shelf(spot.inode) : kNoInode;
    HITHER_ASSIGN(const kv::Version version, find_snapshot(tree, folder, wanted.substr(slash + 1)));
    return Spot{.inode = folder, .version = version};
  }
  std::vector<FolderSnapshot> all = list_snapshots(records);
  std::erase_if(all, [&](const FolderSnapshot& one) {
    return one.snapshot.name() != wanted || !places.shows({.inode = one.folder});
  });
  if (all.empty()) {
    return fail(ENOENT,
                fmt::format("no folder of this volume has a snapshot '{}'; see 'hither snapshot list'",
                            printable(wanted)));
  }
  const auto prefix_of = [&](const FolderSnapshot& one) {
    return one.folder == places.top() ? "" : places.path_of({.inode = one.folder});
  };
  if (all.size() > 1) {
    return fail(EINVAL, fmt::format("{0} folders have a snapshot '{1}'; say which, as in {2}/{1} or {3}/{1}",
                                    all.size(), printable(wanted), prefix_of(all[0]), prefix_of(all[1])));
  }
  return Spot{.inode = all.front().folder, .version = all.front().snapshot.version()};
}

}  // namespace hither::server
