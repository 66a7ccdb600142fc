#include "server/chunked/tree.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "fs/rules.h"
#include "metrics/server_figures.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr std::size_t kCachedInodes = 65536;
constexpr std::uint64_t kLargestPrefetchedFile = 4 * kMiB;
constexpr auto kKeep = Records::Past::kKeep;

}  // namespace

Tree::Tree(Records& records, ChunkIndex& index)
    : LeasedTree(records),
      index_(index),
      quotas_(records),
      log_(records, [this](InodeId id) { return peek(id); }) {
  if (!records.is_past()) {
    reload();
  }
}

void Tree::roll_back() {
  records_.roll_back();
  deleted_.clear();
  reload();
}

void Tree::reload() {
  inodes_.clear();
  changed_.clear();
  spent_.clear();
  quotas_.load();
  log_.roll_back();
  load_pins();
}

void Tree::begin_attempt(const proto::Time& now, Observer observer) {
  write_out(now);
  records_.begin_attempt();
  deleted_before_attempt_ = deleted_.size();
  observer_ = std::move(observer);
}

void Tree::keep_attempt() {
  records_.keep_attempt();
  observer_ = nullptr;
}

void Tree::undo_attempt() {
  records_.undo_attempt();
  observer_ = nullptr;
  deleted_.resize(deleted_before_attempt_);
  reload();
}

void Tree::write_out(const proto::Time& now) {
  for (const InodeId id : std::exchange(changed_, {})) {
    if (const auto& record = inodes_.at(id)) {
      records_.put(keys::inode(id), *record, kKeep);
    } else {
      records_.erase(keys::inode(id), kKeep);
    }
  }
  spent_.clear();
  quotas_.write_out();
  log_.write_out(now);
  metrics::server().cache_hits.add(std::exchange(hits_, 0));
  trim();
}

void Tree::trim() {
  if (inodes_.size() > 2 * changed_.size() + kCachedInodes) {
    std::erase_if(inodes_, [this](const auto& one) { return !changed_.contains(one.first); });
  }
}

Result<void> Tree::apply(SessionId session, const proto::Operation& operation) {
  if (operation.has_create() && inode(InodeId{operation.create().inode()}) != nullptr) {
    return fail(EINVAL, "its inode number is in use");
  }
  session_ = session;
  const ChangeLog::Before before = log_.before(operation);
  began_changes_ = false;
  HITHER_TRY(fs::apply(*this, session, operation));
  if (began_changes_) {
    log_.after(operation, before);
  }
  if (const InodeId victim{operation.remove().victim().inode() | operation.rename().victim().inode()};
      before.victim_linked && quotas_.all().size() > 1 && home_of_stray(victim)) {
    strays_.push_back(victim);
  }
  return {};
}

Result<void> Tree::begin_changes() {
  began_changes_ = true;
  return {};
}

const proto::Inode* Tree::inode(InodeId id) {
  if (observer_) {
    observer_(id, false);
  }
  return peek(id);
}

const proto::Inode* Tree::peek(InodeId id) {
  const auto [cached, is_new] = inodes_.try_emplace(id);
  std::optional<proto::Inode>& record = cached->second;
  hits_ += is_new ? 0 : 1;
  if (is_new) {
    metrics::server().cache_misses.add();
    record = fs::is_shelf(id) ? make_shelf(fs::owner_of_shelf(id))
                              : as_shown(records_.get<proto::Inode>(keys::inode(id)));
  }
  return record ? &*record : nullptr;
}

std::optional<proto::Inode> Tree::as_shown(std::optional<proto::Inode> record) {
  if (record && records_.is_past()) {
    record->clear_snapshots();
  }
  return record;
}

std::optional<proto::Inode> Tree::make_shelf(InodeId directory) {
  const auto cached = inodes_.find(directory);
  const auto owner =
      cached != inodes_.end() ? cached->second : records_.get<proto::Inode>(keys::inode(directory));
  if (!owner || records_.is_past()) {
    return std::nullopt;
  }
  proto::Inode shelf = fs::make_root(owner->changed());
  shelf.set_mode(S_IFDIR | 0555);
  shelf.set_links(2 + owner->snapshots());
  shelf.set_entries(owner->snapshots());
  shelf.set_parent(raw(directory));
  shelf.set_name(std::string(fs::kShelfName));
  return shelf;
}

void Tree::set_snapshot(InodeId directory, std::string_view name,
                        const std::optional<proto::Entry>& snapshot) {
  const InodeId shelf = fs::shelf_of(directory);
  proto::Inode& record = edit(directory);
  record.set_snapshots(snapshot ? record.snapshots() + 1 : record.snapshots() - 1);
  snapshot ? records_.put(keys::entry(shelf, name), *snapshot, kKeep)
           : records_.erase(keys::entry(shelf, name), kKeep);
  inodes_.erase(shelf);
  if (observer_) {
    observer_(shelf, true);
  }
}

void Tree::load(std::vector<InodeId> ids) {
  std::erase_if(ids, [this](InodeId id) { return inodes_.contains(id); });
  metrics::server().cache_misses.add(ids.size());
  std::ranges::sort(ids);
  std::vector<std::string> wanted;
  wanted.reserve(ids.size());
  std::ranges::transform(ids, std::back_inserter(wanted), keys::inode);
  for (std::size_t index = 0; const std::optional<std::string>& bytes : records_.get_many(wanted)) {
    inodes_.try_emplace(ids[index++], bytes ? as_shown(records_.parse<proto::Inode>(*bytes)) : std::nullopt);
  }
  if (records_.prefetches()) {
    std::vector<std::string> spans;
    for (const InodeId id : ids) {
      if (const auto& record = inodes_.at(id);
          record && record->allocated() != 0 && record->size() <= kLargestPrefetchedFile) {
        spans.push_back(keys::span(id, 0));
      }
    }
    records_.prefetch(std::move(spans));
  }
}

std::optional<proto::Entry> Tree::entry(InodeId directory, std::string_view name) {
  return records_.get<proto::Entry>(keys::entry(directory, name));
}

proto::Page Tree::page(InodeId directory, fs::Cookie from, std::size_t limit) {
  proto::Page page;
  page.set_directory(raw(directory));
  page.mutable_cookies()->set_begin(from);
  page.mutable_cookies()->set_end(fs::kEndCookie);
  const std::string begin = keys::entries(directory, std::min(from, fs::kEndCookie));
  std::vector<kv::Row> rows = records_.scan(begin, keys::entries(directory, fs::kEndCookie), limit + 1);
  if (rows.size() > limit) {
    // Names that share a cookie must share a page.
    const fs::Cookie end =
        std::max(keys::number_in(rows.back().key, 1), keys::number_in(rows.front().key, 1) + 1);
    page.mutable_cookies()->set_end(end);
    if (keys::number_in(rows.back().key, 1) < end) {
      rows = records_.scan(begin, keys::entries(directory, end));
    }
  }
  for (const kv::Row& row : rows) {
    if (keys::number_in(row.key, 1) < page.cookies().end()) {
      proto::Entry& entry = *page.add_entries() = records_.parse<proto::Entry>(row.bytes);
      entry.set_name(std::string(keys::name_in_entry(row.key)));
    }
  }
  return page;
}

std::string Tree::path_of(InodeId id) {
  std::string path;
  for (std::size_t depth = 0; id != kRootInode && depth < fs::kMaximumDepth; ++depth) {
    const proto::Inode* record = peek(id);
    if (record == nullptr) {
      return "(removed)" + path;
    }
    path.insert(0, "/" + printable(record->name()));
    id = InodeId{record->parent()};
  }
  return path;
}

std::vector<Tree::Name> Tree::names_of(InodeId file, const proto::Inode& record) {
  std::vector<Name> names;
  if (record.linked()) {
    for (const kv::Row& row : records_.scan(keys::names(file), keys::end_of(keys::names(file)))) {
      names.push_back({InodeId{keys::number_in(row.key, 1)}, std::string(keys::name_in_entry(row.key))});
    }
  }
  return names.empty() ? LeasedTree::names_of(file, record) : names;
}

bool Tree::is_within(InodeId directory, InodeId outer) {
  for (std::size_t depth = 0; directory != outer && directory != kRootInode && depth < fs::kMaximumDepth;
       ++depth) {
    const proto::Inode* record = inode(directory);
    directory = record == nullptr ? kRootInode : InodeId{record->parent()};
  }
  return directory == outer;
}

std::vector<InodeId> Tree::directories_naming(InodeId file) {
  std::vector<InodeId> directories;
  for (const kv::Row& row : records_.scan(keys::names(file), keys::end_of(keys::names(file)))) {
    directories.push_back(InodeId{keys::number_in(row.key, 1)});
  }
  return directories;
}

std::optional<QuotaId> Tree::home_of_stray(InodeId file) {
  const proto::Inode* record = peek(file);
  std::optional<QuotaId> home;
  // Nearly always the first name settles it.
  for (std::string from = keys::names(file); record != nullptr;) {
    const std::vector<kv::Row> rows = records_.scan(from, keys::end_of(keys::names(file)), 1);
    if (rows.empty()) {
      break;
    }
    const InodeId directory{keys::number_in(rows.front().key, 1)};
    if (const proto::Inode* above = peek(directory)) {
      home = fs::quota_inside(directory, *above);
    }
    if (home == QuotaId{record->quota()}) {
      return std::nullopt;
    }
    from = keys::end_of(keys::name(file, directory, {}));
  }
  return home;
}

void Tree::move_to_quota(InodeId id, QuotaId quota) {
  proto::Inode& record = edit(id);
  quotas_.charge(quota, fs::Amount::of(record));
  quotas_.charge(QuotaId{record.quota()}, -fs::Amount::of(record));
  record.set_quota(raw(quota));
}

void Tree::unpin(SessionId session, InodeId id, std::optional<kv::Version> needed_until) {
  if (erase_pin(session, id)) {
    delete_if_unused(id, needed_until);
  }
}

void Tree::delete_if_unused(InodeId id, std::optional<kv::Version> needed_until) {
  const proto::Inode* record = inode(id);
  if (!pins_on(id).empty() || record == nullptr || record->links() != 0) {
    return;
  }
  if (record->allocated() != 0) {
    const bool has_one_span = records_.prefetches() && record->size() <= kSpanSize;
    const std::string end = has_one_span ? keys::span(id, 0) + '\0' : keys::span(id, fs::kEndOfFile);
    for (const kv::Row& row : records_.scan(keys::span(id, 0), end)) {
      records_.erase(row.key, kKeep);
      for (const std::string& digest : chunks_in(records_.parse<proto::Span>(row.bytes))) {
        index_.release(digest, needed_until.value_or(records_.next_version()));
      }
    }
  }
  quotas_.charge(QuotaId{record->quota()}, -fs::Amount::of(*record));
  if (record->has_quota()) {
    quotas_.set_limits(QuotaId{raw(id)}, std::nullopt, std::nullopt);
  }
  inodes_[id].reset();
  note_change(id);
  deleted_.push_back(id);
}

Result<const proto::Inode*> Tree::read(InodeId id) {
  if (fs::is_shelf(id)) {
    return fail(EROFS);
  }
  const proto::Inode* record = inode(id);
  return record == nullptr ? fail(ESTALE) : Result<const proto::Inode*>(record);
}

Result<std::optional<fs::Child>> Tree::find(InodeId directory, std::string_view name) {
  return child(directory, name);
}

void Tree::note_change(InodeId id) {
  if (changed_.insert(id).second && observer_) {
    observer_(id, true);
  }
}

proto::Inode& Tree::edit(InodeId id) {
  note_change(id);
  std::optional<proto::Inode>& record = inodes_.at(id);
  HITHER_CHECK(record.has_value());
  return *record;
}

proto::Inode& Tree::add(InodeId id) {
  note_change(id);
  return inodes_[id].emplace();
}

void Tree::charge(QuotaId quota, fs::Amount amount) {
  quotas_.charge(quota, amount);
  if (amount.positive() != fs::Amount()) {
    spent_[quota] = spent_[quota] + amount.positive();
  }
}

void Tree::set_entry(InodeId directory, std::string_view name, std::optional<fs::Child> child) {
  if (!child) {
    records_.erase(keys::entry(directory, name), kKeep);
    return;
  }
  proto::Entry entry;
  entry.set_inode(raw(child->inode));
  entry.set_type(child->type);
  records_.put(keys::entry(directory, name), entry, kKeep);
}

void Tree::orphan(InodeId id, bool open) {
  if (open && !pins_on(id).contains(session_)) {
    proto::Pin kept;
    kept.set_inode(raw(id));
    pin(session_, kept);
  }
  delete_if_unused(id);
}

}  // namespace hither::server
