#include "server/sessions/place_finder.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "base/bytes.h"
#include "chunk/digest.h"
#include "fs/inode_numbers.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestPath = 64 * kKiB;
constexpr int kMostLinksFollowed = 40;
constexpr std::size_t kEntriesInPage = 4096;

std::deque<std::string> names_in(std::string_view path) {
  std::deque<std::string> names;
  while (!path.empty()) {
    const std::string_view name = path.substr(0, path.find('/'));
    path.remove_prefix(std::min(name.size() + 1, path.size()));
    if (!name.empty() && name != ".") {
      names.emplace_back(name);
    }
  }
  return names;
}

void fill(proto::Item& item, const Spot& spot, const proto::Inode& record) {
  item.set_inode(raw(spot.inode));
  item.set_version(spot.version);
  *item.mutable_record() = record;
  item.mutable_record()->clear_attributes();
  item.set_generation(generation_of(spot.inode, record));
}

}  // namespace

std::string PlaceFinder::path_of(const Spot& spot) {
  return spot.inode == kRootInode ? "/" : tree_at(spot.version).path_of(spot.inode);
}

Result<Spot> PlaceFinder::start_of(const proto::Place& place) {
  const Spot start{.inode = place.inode() == 0 ? kRootInode : InodeId{place.inode()},
                   .version = place.version()};
  if (place.path().size() > kLongestPath) {
    return fail(ENAMETOOLONG, "that path is too long");
  }
  if (start.version != 0) {
    HITHER_TRY(check_kept(start.version));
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
    next.inode = InodeId{record_at(directory).parent()};
  } else if (name == fs::kShelfName && record_at(directory).snapshots() != 0) {
    next.inode = fs::shelf_of(directory.inode);
  } else if (const auto entry = tree.entry(directory.inode, name)) {
    next = {.inode = InodeId{entry->inode()}, .version = std::max(directory.version, entry->version())};
  } else if (make && check_present(directory)) {
    HITHER_ASSIGN(next.inode, make(directory.inode, name));
  } else {
    return fail(ENOENT, fmt::format("there is no {}/{}", tree.path_of(directory.inode), printable(name)));
  }
  if (tree_at(next.version).inode(next.inode) == nullptr) {
    return fail(EIO, fmt::format("{}/{} is damaged; run 'hither fsck'", tree.path_of(directory.inode),
                                 printable(name)));
  }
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
  fill(*description.mutable_item(), spot, record);
  const std::deque<std::string> names = names_in(place.path());
  description.mutable_item()->set_name(names.empty() ? record.name() : names.back());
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
    proto::Item& item = *description.add_entries();
    fill(item, child, *found);
    item.set_name(entry.name());
  }
  if (page.cookies().end() != fs::kEndCookie) {
    description.set_next(page.cookies().end());
  }
  return description;
}

}  // namespace hither::server
