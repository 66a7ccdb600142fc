#include "server/exported/mirror.h"

#include "base/log.h"
#include "fs/time.h"

namespace hither::server {
namespace {

constexpr auto kShortLease = std::chrono::milliseconds(500);

/// In seconds. Two writes that are closer may leave a file with the same times.
constexpr std::int64_t kCoarsestTimes = 2;

/// A smaller file is not searched for holes.
constexpr std::uint64_t kLeastSparseSize = 4 * kKiB + 1;

bool has_stamp(const proto::ExportedFile& row, const struct stat& status) {
  return row.version() != 0 && std::cmp_equal(row.size(), status.st_size) &&
         fs::is_same(row.modified(), fs::to_time(status.st_mtim)) &&
         fs::is_same(row.changed(), fs::to_time(status.st_ctim));
}

bool looks_alike(const proto::Inode& actual, const proto::Inode& expected) {
  return actual.mode() == expected.mode() && local_user(actual.user()) == local_user(expected.user()) &&
         local_group(actual.group()) == local_group(expected.group()) && actual.links() == expected.links() &&
         actual.size() == expected.size() && actual.entries() == expected.entries() &&
         fs::is_same(actual.modified(), expected.modified());
}

}  // namespace

Mirror::Node* Mirror::fresh_node(InodeId id) {
  const auto found = nodes_.find(id);
  return found != nodes_.end() && found->second.fresh ? &found->second : nullptr;
}

Mirror::Node* Mirror::load(InodeId id) {
  if (files_.find(id) == nullptr) {
    invalidate(id);  // A new file may have taken its identity.
  }
  if (fresh_node(id) == nullptr) {
    std::ignore = refresh(id);
  }
  return fresh_node(id);
}

const proto::Inode* Mirror::record(InodeId id) {
  const Node* node = load(id);
  return node == nullptr ? nullptr : &node->record;
}

const Mirror::Ranges& Mirror::data_of(InodeId id) {
  Node& node = nodes_.at(id);
  if (node.data) {
    return *node.data;
  }
  const std::uint64_t size = S_ISREG(node.record.mode()) ? node.record.size() : 0;
  Ranges data(size == 0 ? 0 : 1, {0, size});
  if (const auto located = size >= kLeastSparseSize ? files_.locate(id) : fail(0)) {
    Ranges found = data_ranges_of(located->file, size);
    // What a file has just lost to somebody else is no hole.
    if (const auto after = files_.locate(id); after && has_stamp(*files_.find(id), after->file.status)) {
      data = std::move(found);
    }
  }
  for (const auto& [begin, end] : data) {
    node.record.set_allocated(node.record.allocated() + end - begin);
  }
  return node.data.emplace(std::move(data));
}

Result<void> Mirror::check_listed(InodeId directory) {
  const Node* node = load(directory);
  return node != nullptr && node->listing_error != 0 ? fail(node->listing_error) : Result<void>();
}

Result<Found> Mirror::refresh(InodeId id, bool written) {
  Result<FileTable::Located> located = files_.locate(id);
  if (!located) {
    invalidate(id);
    return fail(located.error());
  }
  if (located->place.directory != kNoInode && located->file.type() != S_IFDIR) {
    load(located->place.directory);
  }
  see(id, located->file, located->place, written);
  return std::move(located->file);
}

void Mirror::see(InodeId id, Found& file, const FileName& place, bool written) {
  cover(id, file, place);
  std::ignore = file.update_status();  // From here on, a change is heard of.
  Node& node = nodes_[id];
  written |= !node.fresh && std::exchange(node.stamped_early, false);
  node.stamped_early |=
      node.expiring && fs::wall_time().seconds() - file.status.st_ctim.tv_sec < kCoarsestTimes;
  bool differs = !has_stamp(*files_.find(id), file.status);
  if (differs) {
    proto::Generation generation;
    generation.set_operation(new_version());
    claim(id, file, file.type() == S_IFREG ? generation : files_.find(id)->generation());
  } else if (written && file.type() == S_IFREG && !written_here_.contains(id)) {
    // A write within one tick of the file system's clock may leave the times as they were. But the event may
    // also be of a file that had this name before, so it is grounds for reading again and not for a conflict.
    files_.edit(id).set_version(new_version());
    differs = true;
  }
  const bool moved = file.type() == S_IFDIR && place.directory != kNoInode &&
                     (node.record.parent() != raw(place.directory) || node.record.name() != place.name);
  if (node.fresh && !differs && !moved && node.listing_error == 0) {
    return;
  }
  if (differs && !watcher_.watches(id)) {
    node.listing.reset();
  }
  const bool was_fresh = node.fresh;
  const int earlier_error = node.listing_error;
  describe(id, file, place);
  if (was_fresh && (differs || moved || node.listing_error != earlier_error)) {
    changed_.insert(id);
  }
  set_entry(place.directory, place.name, fs::Child{.inode = id, .type = file.type()});
}

void Mirror::cover(InodeId id, const Found& file, const FileName& place) {
  bool covered = file.status.st_nlink == 0 || watcher_.watches(place.directory);
  if (file.status.st_nlink != 0 &&
      (file.type() == S_IFDIR || file.status.st_nlink > 1 || place.directory == kNoInode)) {
    const bool was_watched = watcher_.watches(id);
    const Result<void> watched = watcher_.watch(id, file);
    covered = watched.has_value();
    if (covered && !was_watched) {
      nodes_[id].listing.reset();
    }
    if (!covered && watched.error().code == ENOSPC && !exclusive_ && !std::exchange(warned_, true)) {
      log::warn(
          "inotify has no watches left, so clients cache parts of the export only briefly; "
          "raise fs.inotify.max_user_watches and max_user_instances");
    }
  }
  if (!covered && !exclusive_ && !std::exchange(nodes_[id].expiring, true)) {
    expiries_.emplace_back(now_ + kShortLease, id);
  }
}

void Mirror::describe(InodeId id, const Found& file, const FileName& place) {
  Node& node = nodes_[id];
  proto::Inode record = inspect(file);
  const proto::ExportedFile& row = *files_.find(id);
  *record.mutable_generation() = row.generation();
  if (row.has_shown_changed()) {
    *record.mutable_changed() = row.shown_changed();
  }
  const bool is_named = place.directory != kNoInode;
  record.set_parent(is_named ? raw(place.directory) : std::max(node.record.parent(), raw(kRootInode)));
  record.set_name(is_named ? place.name : node.record.name());
  if (file.type() == S_IFDIR) {
    if (!node.listing || node.listing_error != 0) {
      Result<EntryList> listing = EntryList::read(file);
      node.listing_error = listing ? 0 : listing.error().code;
      node.listing = std::move(listing).value_or(EntryList());
    }
    // Clients would not ask about a directory with no entries, and not every file system counts its links.
    record.set_entries(node.listing_error != 0 ? 1 : node.listing->entries().size());
    record.set_links(record.links() == 0 ? 0 : 2 + node.listing->directories());
  }
  node.record = std::move(record);
  node.data.reset();
  node.fresh = true;
}

void Mirror::stamp(InodeId id, const Found& file) {
  proto::ExportedFile& row = files_.edit(id);
  row.set_size(static_cast<std::uint64_t>(file.status.st_size));
  *row.mutable_modified() = fs::to_time(file.status.st_mtim);
  *row.mutable_changed() = fs::to_time(file.status.st_ctim);
}

void Mirror::claim(InodeId id, const Found& file, const proto::Generation& generation) {
  stamp(id, file);
  proto::ExportedFile& row = files_.edit(id);
  *row.mutable_generation() = generation;
  row.set_version(new_version());
  row.clear_shown_changed();
}

void Mirror::invalidate(InodeId id) {
  Node* node = fresh_node(id);
  if (node == nullptr) {
    return;
  }
  node->fresh = false;
  changed_.insert(id);
  // Its files were covered by its listing.
  const EntryList listing = std::exchange(node->listing, std::nullopt).value_or(EntryList());
  for (const auto& [key, child] : listing.entries()) {
    if (!S_ISDIR(child.type)) {
      invalidate(child.inode);
    }
  }
}

void Mirror::note_name(const FileName& place, std::optional<fs::Child> child) {
  Node* node = fresh_node(place.directory);
  if (node != nullptr && node->listing && node->listing_error == 0) {
    node->listing->set(place.name, child);
    node->record.set_entries(node->listing->entries().size());
    node->record.set_links(node->record.links() == 0 ? 0 : 2 + node->listing->directories());
  }
}

/// For what has been seen in the folder.
void Mirror::set_entry(InodeId directory, const std::string& name, std::optional<fs::Child> child) {
  const Node* node = fresh_node(directory);
  if (node == nullptr || !node->listing || node->listing_error != 0) {
    return;
  }
  const std::optional<fs::Child> old = node->listing->find(name);
  if (old.has_value() == child.has_value() &&
      (!old || (old->inode == child->inode && old->type == child->type))) {
    return;
  }
  note_name({directory, name}, child);
  if (old && old->inode != kNoInode) {
    changed_.insert(directory);
    lose_name(*old, {directory, name});
  } else if (!old || !child || old->type != child->type) {
    changed_.insert(directory);
  }
}

void Mirror::lose_name(const fs::Child& child, const FileName& place) {
  invalidate(child.inode);
  // A directory keeps its number, since it may have moved to where nobody has looked yet.
  if (S_ISDIR(child.type) || files_.find(child.inode) == nullptr) {
    return;
  }
  files_.drop_name(child.inode, place);
  const auto node = nodes_.find(child.inode);
  const bool had_others = node == nodes_.end() || node->second.record.links() > 1;
  if (files_.find(child.inode)->names().empty() && !had_others) {
    nameless_.emplace_back(now_ + kShortLease, child.inode);
  }
}

void Mirror::refresh_name(InodeId directory, const Found& found, const std::string& name, bool written) {
  Result<Found> file = folder_.find_in(found, name);
  if (!file && !is_absence(file.error())) {
    invalidate(directory);
    return;
  }
  const InodeId id = file ? files_.number_of(*file) : kNoInode;
  if (id != kNoInode) {
    files_.add_name(id, {directory, name}, file->type() == S_IFDIR);
  }
  set_entry(directory, name,
            file ? std::optional(fs::Child{.inode = id, .type = file->type()}) : std::nullopt);
  if (fresh_node(id) != nullptr && id != kRootInode) {
    see(id, *file, {directory, name}, written);
  }
}

std::optional<fs::Child> Mirror::resolve(InodeId directory, const Found& found, const std::string& name) {
  Result<Found> file = folder_.find_in(found, name);
  InodeId id = file ? files_.number_of(*file) : kNoInode;
  if (const Result<InodeId> taken = file && id == kNoInode ? files_.take_number() : fail(0)) {
    id = *taken;
    files_.bind(id, *file);
  }
  // The root may be mounted again below itself.
  if (id == kNoInode || id == kRootInode) {
    set_entry(directory, name, std::nullopt);
    return std::nullopt;
  }
  const fs::Child child{.inode = id, .type = file->type()};
  files_.add_name(id, {directory, name}, S_ISDIR(child.type));
  set_entry(directory, name, child);
  // A directory is read only when it is needed, unless it has been shown elsewhere.
  if (!S_ISDIR(child.type) || fresh_node(id) != nullptr) {
    see(id, *file, {directory, name}, false);
  }
  return child;
}

std::optional<fs::Child> Mirror::child(InodeId directory, const std::string& name) {
  const Node* node = load(directory);
  const std::optional<fs::Child> listed =
      node != nullptr && node->listing ? node->listing->find(name) : std::nullopt;
  if (!listed) {
    return std::nullopt;
  }
  if (files_.find(listed->inode) != nullptr) {
    if (!S_ISDIR(listed->type)) {
      files_.add_name(listed->inode, {directory, name}, false);
    }
    return listed;
  }
  const Result<FileTable::Located> located = files_.locate(directory);
  if (!located) {
    changed_.insert(directory);
    return std::nullopt;
  }
  return resolve(directory, located->file, name);
}

proto::Page Mirror::page(InodeId directory, fs::Cookie from, std::size_t limit) {
  proto::Page page;
  page.set_directory(raw(directory));
  page.mutable_cookies()->set_begin(from);
  page.mutable_cookies()->set_end(from);
  const Node* node = load(directory);
  const Result<FileTable::Located> located = files_.locate(directory);
  if (node == nullptr || !node->listing || node->listing_error != 0 || !located) {
    invalidate(located ? kNoInode : directory);
    return page;
  }
  const EntryList::Entries& entries = node->listing->entries();
  std::vector<std::pair<std::string, fs::Child>> listed;
  auto next = entries.lower_bound({from, ""});
  // Names that share a cookie must share a page.
  for (fs::Cookie last = 0; next != entries.end() && (listed.size() < limit || next->first.first == last);
       ++next) {
    last = next->first.first;
    listed.emplace_back(next->first.second, next->second);
  }
  page.mutable_cookies()->set_end(next == entries.end() ? fs::kEndCookie : next->first.first);
  for (const auto& [name, known] : listed) {
    if (const auto child =
            files_.find(known.inode) != nullptr ? known : resolve(directory, located->file, name)) {
      proto::Entry& entry = *page.add_entries();
      entry.set_name(name);
      entry.set_inode(raw(child->inode));
      entry.set_type(child->type);
    }
  }
  return page;
}

void Mirror::note_change(InodeId id, Found& file, const proto::Inode& expected, bool wrote) {
  const proto::ExportedFile& row = *files_.find(id);
  const FileName place =
      row.names().empty() ? FileName() : FileName{InodeId{row.names(0).directory()}, row.names(0).name()};
  cover(id, file, place);
  std::ignore = file.update_status();
  // Somebody else may have written to it just now.
  const bool is_as_left = std::cmp_equal(file.status.st_size, expected.size()) &&
                          fs::is_same(fs::to_time(file.status.st_mtim), expected.modified());
  if (wrote || row.version() == 0 || (file.type() == S_IFREG && !is_as_left)) {
    claim(id, file, expected.generation());
  } else {
    stamp(id, file);
  }
  *files_.edit(id).mutable_shown_changed() = expected.changed();
  written_here_.insert(id);
  describe(id, file, place);
  if (!looks_alike(nodes_.at(id).record, expected)) {
    changed_.insert(id);
  }
}

/// Before anything is looked for where it no longer is.
void Mirror::follow_moves(const Watcher::News& news) {
  for (const auto& [directory, hints] : news.hints) {
    for (const auto& [name, hint] : hints) {
      const auto located = hint.arrived ? files_.locate(directory) : fail(0);
      const Result<Found> file = located ? folder_.find_in(located->file, name) : fail(0);
      if (const InodeId id = file ? files_.number_of(*file) : kNoInode; id != kNoInode) {
        files_.add_name(id, {directory, name}, file->type() == S_IFDIR);
      }
    }
  }
}

void Mirror::catch_up(Instant now) {
  now_ = now;
  const Watcher::News news = watcher_.drain();
  follow_moves(news);
  for (const auto& [subject, hints] : news.hints) {
    const bool written = hints.contains("") && hints.at("").written;
    const Result<Found> found = fresh_node(subject) != nullptr ? refresh(subject, written) : fail(0);
    for (const auto& [name, hint] : hints) {
      if (found && !name.empty()) {
        refresh_name(subject, *found, name, hint.written);
      }
    }
  }
  if (news.incomplete) {
    for (const auto& [id, node] : nodes_) {
      invalidate(id);
    }
  }
  written_here_ = {};
  expire();
}

void Mirror::expire() {
  for (; !nameless_.empty() && nameless_.front().first <= now_; nameless_.pop_front()) {
    const InodeId id = nameless_.front().second;
    if (const proto::ExportedFile* row = files_.find(id);
        row != nullptr && row->names().empty() && !files_.holds(id)) {
      files_.erase(id);
    }
  }
  for (; !expiries_.empty() && expiries_.front().first <= now_; expiries_.pop_front()) {
    if (const auto node = nodes_.find(expiries_.front().second); node != nodes_.end()) {
      node->second.expiring = false;
      invalidate(node->first);
    }
  }
}

void Mirror::forget(InodeId id) {
  files_.erase(id);
  watcher_.forget(id);
  if (Node* node = fresh_node(id)) {
    node->fresh = false;
  }
}

std::unordered_set<InodeId> Mirror::trim(const std::function<bool(InodeId)>& in_use) {
  std::unordered_set<InodeId> kept;
  for (const auto& [id, node] : nodes_) {
    for (auto above = in_use(id) ? nodes_.find(id) : nodes_.end();
         above != nodes_.end() && kept.insert(above->first).second;) {
      above = nodes_.find(InodeId{above->second.record.parent()});
    }
  }
  std::erase_if(nodes_, [&](const auto& one) {
    if (kept.contains(one.first)) {
      return false;
    }
    watcher_.forget(one.first);
    return true;
  });
  return kept;
}

}  // namespace hither::server
