#include "server/exported/folder_tree.h"

#include <fcntl.h>
#include <unistd.h>

#include "chunk/range_name.h"
#include "fs/manifest.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

/// With more than this, one sync of the whole file system is the cheaper.
constexpr std::size_t kMostSyncedSingly = 8;

}  // namespace

FolderTree::FolderTree(const Folder& folder, Records& records, proto::Volume& volume, Trail trail,
                       bool exclusive)
    : LeasedTree(records),
      folder_(folder),
      files_(folder, records, volume),
      mirror_(folder, files_, exclusive),
      trail_(std::move(trail)) {}

Result<void> FolderTree::start() {
  load_pins();
  HITHER_ASSIGN(const Found top, folder_.find({}));
  if (files_.number_of(top) != kRootInode) {
    files_.bind(kRootInode, top);
  }
  return take_up_trail();
}

const proto::Inode* FolderTree::inode(InodeId id) {
  if (observer_) {
    observer_(id);
  }
  const proto::Inode* record = mirror_.record(id);
  if (record != nullptr) {
    mirror_.data_of(id);
  }
  return record;
}

std::optional<proto::Entry> FolderTree::entry(InodeId directory, std::string_view name) {
  proto::Entry entry;
  entry.set_name(std::string(name));
  const std::optional<fs::Child> found = mirror_.child(directory, entry.name());
  if (!found) {
    return std::nullopt;
  }
  entry.set_inode(raw(found->inode));
  entry.set_type(found->type);
  return entry;
}

std::vector<FolderTree::Name> FolderTree::names_of(InodeId file, const proto::Inode& record) {
  std::vector<Name> names = LeasedTree::names_of(file, record);
  if (const proto::ExportedFile* row = record.links() > 1 ? files_.find(file) : nullptr) {
    // Looking may change the row, and some of its names may lead elsewhere by now.
    for (const auto& seen : std::vector(row->names().begin(), row->names().end())) {
      if (child(InodeId{seen.directory()}, seen.name()).value_or(fs::Child()).inode == file) {
        names.push_back({InodeId{seen.directory()}, seen.name()});
      }
    }
  }
  return names;
}

proto::Page FolderTree::page(InodeId directory, fs::Cookie from, std::size_t limit) {
  return mirror_.page(directory, from, limit);
}

void FolderTree::describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease) {
  const proto::Inode* record = inode(file);
  if (record == nullptr) {
    return;
  }
  lease.clear_extents();
  lease.mutable_manifest()->set_begin(from);
  lease.mutable_manifest()->set_end(fs::kEndOfFile);
  chunk::RangeName name{.inode = raw(file), .version = files_.find(file)->version()};
  for (const auto& [begin, end] : mirror_.data_of(file)) {
    for (std::uint64_t offset = std::max(begin, from); offset < end;) {
      if (std::cmp_greater_equal(lease.extents_size(), limit)) {
        lease.mutable_manifest()->set_end(offset);
        return;
      }
      name.index = offset / chunk::kRangeSize;
      const std::uint64_t start = name.index * chunk::kRangeSize;
      const std::uint64_t stop = std::min(start + chunk::kRangeSize, record->size());
      const fs::Extent extent{.offset = offset,
                              .length = static_cast<std::uint32_t>(std::min(end, stop) - offset),
                              .chunk_length = static_cast<std::uint32_t>(stop - start),
                              .source = offset - start,
                              .chunk = name.digest()};
      fs::to_message(extent, *lease.add_extents());
      offset = extent.end();
    }
  }
}

void FolderTree::unpin(SessionId session, InodeId id) {
  if (!erase_pin(session, id) || !pins_on(id).empty() || !files_.holds(id)) {
    return;
  }
  if (const auto located = files_.locate(id); located && located->file.status.st_nlink == 0) {
    remove(id);
  }
}

void FolderTree::remove(InodeId id) {
  mirror_.forget(id);
  deleted_.push_back(id);
}

bool FolderTree::may_add_names(InodeId directory) {
  const auto located = files_.locate(directory);
  return located && located->file.status.st_nlink != 0 &&
         faccessat(located->file.descriptor.get(), ".", W_OK | X_OK, AT_EACCESS) == 0;
}

Result<void> FolderTree::sync() {
  for (const auto& [device, inodes] : std::exchange(unsynced_, {})) {
    bool whole = inodes.size() > kMostSyncedSingly;
    Descriptor any;
    for (auto id = inodes.begin(); id != inodes.end() && !(whole && any); ++id) {
      const auto located = files_.locate(*id);
      Result<Descriptor> opened = located ? located->file.open(O_RDONLY) : fail(located.error());
      whole |= !opened && files_.find(*id) != nullptr;
      if (opened) {
        HITHER_TRY(check_call(whole ? 0 : fsync(opened->get())));
        any = *std::move(opened);
      }
    }
    if (whole) {
      HITHER_TRY(any ? check_call(syncfs(any.get())) : folder_.sync());
    }
  }
  return {};
}

Result<bool> FolderTree::write_out() {
  if (const Result<void> synced = sync(); !synced) {
    return fail(synced.error().code, "cannot sync the exported folder: " + synced.error().describe());
  }
  if (std::exchange(headways_changed_, false)) {
    for (const SessionId session : std::exchange(stored_headways_, {})) {
      records_.erase(keys::headway(session), Records::Past::kDrop);
    }
    for (const auto& [session, headway] : headways_) {
      records_.put(keys::headway(session), headway, Records::Past::kDrop);
      stored_headways_.insert(session);
    }
  }
  return files_.write_out();
}

void FolderTree::trim(const std::function<bool(InodeId)>& is_leased) {
  std::unordered_set<InodeId> pinned;
  for (const auto& [id, session] : all_pins()) {
    pinned.insert(id);
  }
  files_.trim(mirror_.trim([&](InodeId id) { return is_leased(id) || pinned.contains(id); }));
}

}  // namespace hither::server
