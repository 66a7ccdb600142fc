#include "server/sessions/place_finder.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "base/bytes.h"
#include "chunk/digest.h"
#include "fs/inode_numbers.h"
#include "server/access/rooting.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestPath = 64 * kKiB;
constexpr int kMostLinksFollowed = 40;
constexpr std::size_t kEntriesInPage = 4096;

using fs::names_in;

void fill(PlaceFinder& places, proto::Item& item, const Spot& spot, const proto::Inode& record) {
  const Rooting rooting{places.top()};
  item.set_inode(rooting.outward(raw(spot.inode)));
  item.set_version(spot.version);
  *item.mutable_record() = record;
  item.mutable_record()->clear_attributes();
  item.set_generation(generation_of(spot.inode, record));
  if (Reach* reach = places.reach_at(spot.version)) {
    reach->choose_name(spot.inode, *item.mutable_record());
    rooting.outward(spot.inode, *item.mutable_record());
  }
}

}  // namespace

void PlaceFinder::confine(const Scope& scope) {
  top_ = scope.top;
  if (scope.is_limited()) {
    reaches_.try_emplace(0, tree_at(0), scope);
  }
}

Reach* PlaceFinder::reach_at(kv::Version version) {
  return reaches_.empty() ? nullptr
                          : &reaches_.try_emplace(version, tree_at(version), reaches_.at(0)).first->second;
}

bool PlaceFinder::shows(const Spot& spot) {
  return reaches_.empty() || reach_at(spot.version)->shows(spot.inode);
}

Result<void> PlaceFinder::check_writable(InodeId inode) {
  const auto clearance = reaches_.empty() ? std::nullopt : reach_at(0)->clearance(inode);
  return clearance ? fs::check_writable(clearance->access) : Result<void>();
}

fs::Access PlaceFinder::access_to(const Spot& directory, const std::string& name, bool is_directory) {
  Reach* reach = fs::is_shelf(directory.inode) ? nullptr : reach_at(directory.version);
  const auto above = reach == nullptr ? std::nullopt : reach->clearance(directory.inode);
  return above ? reach->policy().below(*above, name, is_directory).access : fs::Access::kWrite;
}

Result<void> PlaceFinder::check_access(const Spot& directory, const std::string& name, fs::Access access) {
  const Result<void> allowed = fs::check_writable(access);
  return allowed ? allowed
                 : fail(allowed.error().code,
                        fmt::format("{}: {}", path_of(directory, name), allowed.error().message));
}

std::string PlaceFinder::path_of(const Spot& spot) {
  LeasedTree& tree = tree_at(spot.version);
  if (spot.inode == top_ || top_ == kRootInode) {
    return spot.inode == top_ ? "/" : tree.path_of(spot.inode);
  }
  const std::string path = tree.path_of(spot.inode);
  const std::string top = tree.path_of(top_);
  return path.starts_with(top + "/") ? path.substr(top.size()) : "that file";
}

std::string PlaceFinder::path_of(const Spot& directory, const std::string& name) {
  return (directory.inode == top_ ? "" : path_of(directory)) + "/" + printable(name);
}

Result<Spot> PlaceFinder::start_of(const proto::Place& place) {
  const Spot start{.inode = place.inode() == 0 ? top_ : InodeId{Rooting{top_}.inward(place.inode())},
                   .version = place.version()};
  if (place.path().size() > kLongestPath) {
    return fail(ENAMETOOLONG, "that path is too long");
  }
  if (start.version != 0) {
    HITHER_TRY(check_kept(start.version));
  }
  if (!shows(start)) {
    return fail(EACCES, "that is out of this client's reach, or has been removed; ask the server's operator");
  }
  if (const proto::Inode* record = tree_at(start.version).inode(start.inode);
      record == nullptr || record->links() == 0) {
    return fail(ENOENT, "that file or folder has been removed");
  }
  return start;
}

Result<Spot> PlaceFinder::find(const proto::Place& place, bool follow) {
  HITHER_ASSIGN(const Spot start, start_of(place));
  return walk(start, names_in(place.path()), follow, nullptr);
}

Result<InodeId> PlaceFinder::find_folder(const proto::Place& place) {
  HITHER_ASSIGN(const Spot spot, find(place));
  HITHER_TRY(check_directory(spot));
  HITHER_TRY(check_present(spot));
  return spot.inode;
}

Result<PlaceFinder::Name> PlaceFinder::find_name(const proto::Place& place, const MakeDirectory& make) {
  HITHER_ASSIGN(const Spot start, start_of(place));
  std::deque<std::string> names = names_in(place.path());
  if (names.empty() || names.back() == "..") {
    HITHER_ASSIGN(const Spot itself, walk(start, names, false, nullptr));
    return fail(EEXIST, fmt::format("{} already exists; choose another name", path_of(itself)));
  }
  Name found{.name = std::move(names.back())};
  names.pop_back();
  HITHER_ASSIGN(found.directory, walk(start, std::move(names), true, make));
  HITHER_TRY(check_directory(found.directory));
  HITHER_TRY(check_present(found.directory));
  if (const Result<void> legal = fs::check_name(found.name); !legal) {
    return fail(legal.error().code,
                fmt::format("'{}' cannot be a name: {}", printable(found.name), legal.error().describe()));
  }
  HITHER_TRY(check_access(found.directory, found.name, access_to(found.directory, found.name, false)));
  if (found.name == fs::kShelfName && record_at(found.directory).snapshots() != 0) {
    return fail(EEXIST, "the name .snapshots leads to that folder's snapshots; choose another");
  }
  return found;
}

Result<void> PlaceFinder::check_directory(const Spot& spot) {
  return S_ISDIR(record_at(spot).mode()) ? Result<void>()
                                         : fail(ENOTDIR, fmt::format("{} is not a folder", path_of(spot)));
}

Result<void> PlaceFinder::check_present(const Spot& spot) {
  return spot.version == 0 && !fs::is_shelf(spot.inode)
             ? Result<void>()
             : fail(EROFS,
                    "that is in a snapshot or in the past, which never change; name a folder of the present");
}

Result<Spot> PlaceFinder::walk(Spot from, std::deque<std::string> names, bool follow,
                               const MakeDirectory& make) {
  std::vector<Spot> above;
  for (int followed = 0; !names.empty();) {
    HITHER_TRY(check_directory(from));
    const std::string name = std::move(names.front());
    names.pop_front();
    if (name == ".." && !above.empty()) {
      from = above.back();
      above.pop_back();
      continue;
    }
    HITHER_ASSIGN(const Spot next, step(from, name, make));
    const proto::Inode& record = record_at(next);
    if (!S_ISLNK(record.mode()) || (names.empty() && !follow)) {
      if (name != "..") {
        above.push_back(from);
      }
      from = next;
    } else if (record.target().starts_with('/')) {
      return fail(EXDEV, fmt::format("{} is a link that leads out of the volume", path_of(next)));
    } else if (++followed > kMostLinksFollowed) {
      return fail(ELOOP, fmt::format("{} is one of too many symbolic links in a row", path_of(next)));
    } else {
      const std::deque<std::string> target = names_in(record.target());
      names.insert(names.begin(), target.begin(), target.end());
    }
  }
  return from;
}

Result<Spot> PlaceFinder::step(const Spot& directory, const std::string& name, const MakeDirectory& make) {
  LeasedTree& tree = tree_at(directory.version);
  Spot next = directory;
  if (name == "..") {
    next.inode = directory.inode == top_ ? top_ : InodeId{record_at(directory).parent()};
  } else if (name == fs::kShelfName && record_at(directory).snapshots() != 0) {
    next.inode = fs::shelf_of(directory.inode);
  } else if (access_to(directory, name, true) == fs::Access::kNone) {
    HITHER_TRY(check_access(directory, name, fs::Access::kNone));
  } else if (const auto entry = tree.entry(directory.inode, name)) {
    next = {.inode = InodeId{entry->inode()}, .version = std::max(directory.version, entry->version())};
  } else if (make && check_present(directory)) {
    HITHER_ASSIGN(next.inode, make(directory.inode, name));
  } else {
    return fail(ENOENT, "there is no " + path_of(directory, name));
  }
  if (tree_at(next.version).inode(next.inode) == nullptr) {
    return fail(EIO, fmt::format("{} is damaged; run 'hither fsck'", path_of(directory, name)));
  }
  HITHER_TRY(check_access(directory, name, shows(next) ? fs::Access::kWrite : fs::Access::kNone));
  return next;
}

std::string generation_of(InodeId inode, const proto::Inode& record) {
  std::string identity;
  for (const std::uint64_t number :
       {raw(inode), record.generation().session(), record.generation().operation()}) {
    append_big_endian(identity, number);
  }
  return to_hex(chunk::Digest::of(identity).view().substr(0, sizeof(std::uint64_t)));
}

Result<proto::Description> describe(PlaceFinder& places, const proto::Place& place,
                                    const proto::Describe& request) {
  HITHER_ASSIGN(const Spot spot, places.find(place, request.follow()));
  proto::Description description;
  const proto::Inode& record = places.record_at(spot);
  fill(places, *description.mutable_item(), spot, record);
  const std::deque<std::string> names = names_in(place.path());
  description.mutable_item()->set_name(names.empty() ? description.item().record().name() : names.back());
  if (!request.has_list_from() || !S_ISDIR(record.mode())) {
    return description;
  }
  LeasedTree& tree = places.tree_at(spot.version);
  const proto::Page page = tree.page(spot.inode, request.list_from(), kEntriesInPage);
  tree.load_entries(page);
  for (const proto::Entry& entry : page.entries()) {
    const Spot child{.inode = InodeId{entry.inode()}, .version = std::max(spot.version, entry.version())};
    const proto::Inode* found = places.tree_at(child.version).inode(child.inode);
    if (found == nullptr) {
      return fail(EIO, fmt::format("{} is damaged; run 'hither fsck'", places.path_of(spot)));
    }
    if (!places.shows(child)) {
      continue;
    }
    proto::Item& item = *description.add_entries();
    fill(places, item, child, *found);
    item.set_name(entry.name());
  }
  if (page.cookies().end() != fs::kEndCookie) {
    description.set_next(page.cookies().end());
  }
  return description;
}

}  // namespace hither::server
