#include "agent/walk.h"

#include <unistd.h>

#include "agent/permissions.h"
#include "fs/inode_numbers.h"
#include "fs/limits.h"

namespace hither::agent {
namespace {

constexpr int kMostLinks = 40;

Result<client::Naming> naming_of(Request& request, InodeId inode) {
  {
    const std::scoped_lock lock(request.context.snapshots_mutex);
    if (const auto known = request.context.snapshots.find(inode); known != request.context.snapshots.end()) {
      return known->second;
    }
  }
  return client::get_naming(request.core, request, inode);
}

Result<client::Attributes> step(Request& request, const client::Attributes& directory,
                                const std::string& name) {
  if (name == ".") {
    return directory;
  }
  if (name == "..") {
    HITHER_ASSIGN(const client::Naming naming, naming_of(request, directory.inode));
    return client::get_attributes(request.core, request, naming.parent);
  }
  HITHER_ASSIGN(client::Attributes child, client::look_up(request.core, request, directory.inode, name));
  if (fs::is_shelf(directory.inode) && child.inode != kNoInode) {
    const std::scoped_lock lock(request.context.snapshots_mutex);
    request.context.snapshots[child.inode] = {.parent = directory.inode, .name = name};
  }
  return child;
}

Result<Found> find_start(Request& request, const wire::Place& place) {
  Found found;
  InodeId inode = place.start == wire::Start::kInode ? InodeId{place.base} : kRootInode;
  if (place.start == wire::Start::kDescription || place.start == wire::Start::kOpenDescription) {
    HITHER_ASSIGN(found.description, request.description_at(place));
    inode = found.description->inode;
  }
  HITHER_ASSIGN(found.file, client::get_attributes(request.core, request, inode));
  return found;
}

/// Takes `found` one name further.
Result<void> descend(Request& request, Found& found, std::string_view name) {
  if (!S_ISDIR(found.file.mode)) {
    return fail(found.exists() ? ENOTDIR : ENOENT);
  }
  HITHER_TRY(check_access(request, found.file, X_OK));
  found.description = nullptr;
  found.directory = found.file;
  found.name = name;
  if (name == ".." && found.directory.inode == kRootInode) {
    return fail(wire::kElsewhere);
  }
  HITHER_ASSIGN(found.file, step(request, found.directory, found.name));
  return {};
}

Result<Found> walk_from(Request& request, const wire::Place& place, std::string_view path, int elsewhere) {
  HITHER_ASSIGN(Found found, find_start(request, place));
  std::string expanded;
  for (int links = 0; path.find_first_not_of('/') != std::string_view::npos;) {
    path.remove_prefix(path.find_first_not_of('/'));
    const std::string_view name = path.substr(0, path.find('/'));
    path.remove_prefix(name.size());
    if (const Result<void> descended = descend(request, found, name); !descended) {
      return descended.error().code == wire::kElsewhere ? fail(elsewhere, "." + std::string(path))
                                                        : fail(descended.error());
    }
    const bool is_last = path.find_first_not_of('/') == std::string_view::npos;
    const bool follows = !is_last || place.follow == wire::Follow::kYes ||
                         (place.follow == wire::Follow::kNo && !path.empty());
    if (!S_ISLNK(found.file.mode) || !follows) {
      continue;
    }
    if (++links > kMostLinks) {
      return fail(ELOOP);
    }
    HITHER_ASSIGN(const std::string target, client::read_link(request.core, request, found.file.inode));
    expanded = target + std::string(path);
    if (expanded.starts_with('/')) {
      return expanded.size() < PATH_MAX ? fail(elsewhere, expanded) : fail(ENAMETOOLONG);
    }
    path = expanded;
    found.file = found.directory;
  }
  found.ends_with_slash = !path.empty();
  if (found.ends_with_slash && found.exists() && !S_ISDIR(found.file.mode) &&
      place.follow != wire::Follow::kNever) {
    return fail(ENOTDIR);
  }
  return found;
}

}  // namespace

Result<Found> walk(Request& request) {
  return walk_from(request, request.head.place, request.path, wire::kElsewhere);
}

Result<Found> walk_other(Request& request) {
  return walk_from(request, request.head.other, request.other_path, wire::kOtherElsewhere);
}

Result<Found> walk_to_file(Request& request) {
  HITHER_ASSIGN(Found found, walk(request));
  return found.exists() ? Result<Found>(std::move(found)) : fail(ENOENT);
}

Result<std::string> find_path(Request& request, InodeId inode) {
  std::string path;
  for (std::size_t depth = 0; inode != kRootInode; ++depth) {
    if (depth > fs::kMaximumDepth || path.size() >= wire::kMostData) {
      return fail(ENAMETOOLONG);
    }
    HITHER_ASSIGN(const client::Naming naming, naming_of(request, inode));
    path.insert(0, "/" + naming.name);
    inode = naming.parent;
  }
  return path;
}

}  // namespace hither::agent
