#include "server/chunked/tree.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/limits.h"
#include "fs/rules.h"
#include "server/chunked/keys.h"

namespace hither::server {
namespace {

constexpr std::uint64_t kSpanSize = 64 * kMiB;
constexpr std::size_t kCachedInodes = 65536;
constexpr auto kKeep = Records::Past::kKeep;

std::vector<std::string> only_in(const std::vector<std::string>& these,
                                 const std::vector<std::string>& others) {
  std::vector<std::string> difference;
  std::ranges::set_difference(these, others, std::back_inserter(difference));
  return difference;
}

}  // namespace

std::vector<std::string> chunks_in(const proto::Span& span) {
  std::vector<std::string_view> digests;
  for (const proto::Extent& extent : span.extents()) {
    digests.emplace_back(extent.chunk());
  }
  std::ranges::sort(digests);
  return {digests.begin(), std::ranges::unique(digests).begin()};
}

Tree::Tree(Records& records, ChunkIndex& index) : records_(records), index_(index) { roll_back(); }

void Tree::roll_back() {
  records_.roll_back();
  inodes_.clear();
  changed_.clear();
  deleted_.clear();
  usage_ = records_.get<proto::Usage>(keys::usage()).value_or(proto::Usage());
  for (const auto& [inode, session] : all_pins()) {
    maybe_pinned_.insert(inode);
  }
}

void Tree::write_out() {
  for (const InodeId id : changed_) {
    if (const auto& record = inodes_.at(id)) {
      records_.put(keys::inode(id), *record, kKeep);
    } else {
      records_.erase(keys::inode(id), kKeep);
    }
  }
  if (!changed_.empty()) {
    records_.put(keys::usage(), usage_, kKeep);
  }
  changed_.clear();
  if (inodes_.size() > kCachedInodes) {
    inodes_.clear();
  }
}

Result<void> Tree::apply(SessionId session, const proto::Operation& operation) {
  if (operation.has_create() && inode(InodeId{operation.create().inode()}) != nullptr) {
    return fail(EINVAL, "its inode number is in use");
  }
  session_ = session;
  return fs::apply(*this, session, operation);
}

const proto::Inode* Tree::inode(InodeId id) {
  const auto [cached, is_new] = inodes_.try_emplace(id);
  std::optional<proto::Inode>& record = cached->second;
  if (is_new) {
    record = records_.get<proto::Inode>(keys::inode(id));
  }
  return record ? &*record : nullptr;
}

void Tree::load(std::vector<InodeId> ids) {
  std::erase_if(ids, [this](InodeId id) { return inodes_.contains(id); });
  std::ranges::sort(ids);
  std::vector<std::string> wanted;
  wanted.reserve(ids.size());
  std::ranges::transform(ids, std::back_inserter(wanted), keys::inode);
  for (std::size_t index = 0; const std::optional<std::string>& bytes : records_.get_many(wanted)) {
    inodes_.try_emplace(ids[index++],
                        bytes ? std::optional(records_.parse<proto::Inode>(*bytes)) : std::nullopt);
  }
}

std::optional<fs::Child> Tree::child(InodeId directory, std::string_view name) {
  const auto entry = records_.get<proto::Entry>(keys::entry(directory, name));
  if (!entry) {
    return std::nullopt;
  }
  return fs::Child{.inode = InodeId{entry->inode()}, .type = entry->type()};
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

void Tree::describe_manifest(InodeId file, std::uint64_t from, std::size_t limit, proto::Lease& lease,
                             kv::Version at) {
  constexpr std::size_t kSpansInScan = 4;
  lease.clear_extents();
  lease.mutable_manifest()->set_begin(from);
  lease.mutable_manifest()->set_end(fs::kEndOfFile);
  for (std::uint64_t next = from / kSpanSize;;) {
    const std::vector<kv::Row> rows =
        records_.scan(keys::span(file, next), keys::span(file, fs::kEndOfFile), kSpansInScan, at);
    for (const kv::Row& row : rows) {
      auto span = records_.parse<proto::Span>(row.bytes);
      for (proto::Extent& extent : *span.mutable_extents()) {
        if (std::cmp_equal(lease.extents_size(), limit)) {
          lease.mutable_manifest()->set_end(extent.offset());
          return;
        }
        if (extent.offset() + extent.length() > from) {
          *lease.add_extents() = std::move(extent);
        }
      }
    }
    if (rows.size() < kSpansInScan) {
      return;
    }
    next = keys::number_in(rows.back().key, 1) + 1;
  }
}

std::vector<Crumbs> Tree::crumbs_in(const SpanId& span) {
  load_span(span.first, span.second * kSpanSize);
  return find_crumbs(manifest_.slice());
}

void Tree::replace_crumbs(InodeId file, const Recut& recut) {
  load_span(file, recut.replacements.front().after.offset);
  for (const auto& [before, after] : recut.replacements) {
    // Unless they have been written over meanwhile.
    if (manifest_.slice(after.offset, after.end()) == before && index_.has_sound(after.chunk.view())) {
      manifest_.insert(after);
    }
  }
  write_spans(file);
}

void Tree::load_span(InodeId file, std::uint64_t offset) {
  manifest_ = {};
  spans_.clear();
  read_spans(file, offset, offset + 1);
}

std::string Tree::path_of(InodeId id) {
  std::string path;
  for (std::size_t depth = 0; id != kRootInode && depth < fs::kMaximumDepth; ++depth) {
    const proto::Inode* record = inode(id);
    if (record == nullptr) {
      return "(removed)" + path;
    }
    path.insert(0, "/" + printable(record->name()));
    id = InodeId{record->parent()};
  }
  return path;
}

Tree::Pins Tree::pins_on(InodeId id) {
  Pins pins;
  if (maybe_pinned_.contains(id)) {
    for (const kv::Row& row : records_.scan(keys::pins(id), keys::end_of(keys::pins(id)))) {
      pins[SessionId{keys::number_in(row.key, 1)}] = records_.parse<proto::Pin>(row.bytes);
    }
    if (pins.empty()) {
      maybe_pinned_.erase(id);
    }
  }
  return pins;
}

std::vector<InodeId> Tree::pinned_by(SessionId session) {
  std::vector<InodeId> pinned;
  for (const auto& [inode, owner] : all_pins()) {
    if (owner == session) {
      pinned.push_back(inode);
    }
  }
  return pinned;
}

std::vector<std::pair<InodeId, SessionId>> Tree::all_pins() {
  std::vector<std::pair<InodeId, SessionId>> pins;
  for (const kv::Row& row : records_.scan(keys::pins(), keys::end_of(keys::pins()))) {
    pins.emplace_back(InodeId{keys::number_in(row.key, 0)}, SessionId{keys::number_in(row.key, 1)});
  }
  return pins;
}

void Tree::add_to_usage(std::int64_t bytes, std::int64_t inodes) {
  usage_.set_bytes(usage_.bytes() + static_cast<std::uint64_t>(bytes));
  usage_.set_inodes(usage_.inodes() + static_cast<std::uint64_t>(inodes));
  records_.put(keys::usage(), usage_, kKeep);
}

bool Tree::pin(SessionId session, const proto::Pin& pin) {
  const InodeId id{pin.inode()};
  const auto old = records_.get<proto::Pin>(keys::pin(id, session));
  if (!old || old->SerializeAsString() != pin.SerializeAsString()) {
    maybe_pinned_.insert(id);
    records_.put(keys::pin(id, session), pin, kKeep);
    return old || !pin.locks().empty();
  }
  return false;
}

void Tree::unpin(SessionId session, InodeId id, std::optional<kv::Version> needed_until) {
  if (pins_on(id).contains(session)) {
    records_.erase(keys::pin(id, session), kKeep);
    delete_if_unused(id, needed_until);
  }
}

void Tree::delete_if_unused(InodeId id, std::optional<kv::Version> needed_until) {
  const proto::Inode* record = inode(id);
  if (!pins_on(id).empty() || record == nullptr || record->links() != 0) {
    return;
  }
  if (record->allocated() != 0) {
    for (const kv::Row& row : records_.scan(keys::span(id, 0), keys::span(id, fs::kEndOfFile))) {
      records_.erase(row.key, kKeep);
      for (const std::string& digest : chunks_in(records_.parse<proto::Span>(row.bytes))) {
        index_.release(digest, needed_until.value_or(records_.next_version()));
      }
    }
  }
  usage_.set_bytes(usage_.bytes() - record->allocated());
  usage_.set_inodes(usage_.inodes() - 1);
  inodes_[id].reset();
  changed_.insert(id);
  deleted_.push_back(id);
}

Result<const proto::Inode*> Tree::read(InodeId id) {
  const proto::Inode* record = inode(id);
  return record == nullptr ? fail(ESTALE) : Result<const proto::Inode*>(record);
}

Result<std::optional<fs::Child>> Tree::find(InodeId directory, std::string_view name) {
  return child(directory, name);
}

void Tree::read_spans(InodeId file, std::uint64_t from, std::uint64_t to) {
  if (from >= to) {
    return;
  }
  for (const kv::Row& row :
       records_.scan(keys::span(file, from / kSpanSize), keys::span(file, (to - 1) / kSpanSize + 1))) {
    if (const auto [named, is_new] = spans_.try_emplace(keys::number_in(row.key, 1)); is_new) {
      const auto span = records_.parse<proto::Span>(row.bytes);
      named->second = chunks_in(span);
      for (const proto::Extent& extent : span.extents()) {
        manifest_.insert(fs::from_message(extent));
      }
    }
  }
}

Result<void> Tree::read_manifest(const proto::Write& write) {
  const InodeId file{write.inode()};
  HITHER_ASSIGN(const proto::Inode* record, read(file));
  const std::uint64_t stored_end = record->allocated() == 0 ? 0 : record->size();
  manifest_ = {};
  spans_.clear();
  read_spans(file, write.hole().begin(), std::min(write.hole().end(), stored_end));
  if (write.has_size()) {
    read_spans(file, write.size(), stored_end);
  }
  for (const proto::Extent& extent : write.extents()) {
    for (std::uint64_t span = extent.offset() / kSpanSize;
         span * kSpanSize < extent.offset() + extent.length(); ++span) {
      if (!spans_.contains(span)) {
        read_spans(file, span * kSpanSize, std::min((span + 1) * kSpanSize, stored_end));
        spans_.try_emplace(span);
      }
    }
  }
  return {};
}

std::int64_t Tree::edit_manifest(const proto::Write& write) {
  const std::int64_t growth = manifest_.apply(write);
  usage_.set_bytes(usage_.bytes() + static_cast<std::uint64_t>(growth));
  write_spans(InodeId{write.inode()});
  return growth;
}

void Tree::write_spans(InodeId file) {
  for (const auto& [index, named_before] : spans_) {
    proto::Span span;
    const std::vector<fs::Extent> extents = manifest_.slice(index * kSpanSize, (index + 1) * kSpanSize);
    if (!find_crumbs(extents).empty()) {
      crumbled_.emplace(file, index);
    }
    for (const fs::Extent& extent : extents) {
      fs::to_message(extent, *span.add_extents());
    }
    const std::vector<std::string> named = chunks_in(span);
    for (const std::string& digest : only_in(named, named_before)) {
      index_.reference(digest);
    }
    for (const std::string& digest : only_in(named_before, named)) {
      index_.release(digest, records_.next_version());
    }
    if (span.extents().empty()) {
      records_.erase(keys::span(file, index), kKeep);
    } else {
      records_.put(keys::span(file, index), span, kKeep);
    }
  }
}

proto::Inode& Tree::edit(InodeId id) {
  changed_.insert(id);
  std::optional<proto::Inode>& record = inodes_.at(id);
  HITHER_CHECK(record.has_value());
  return *record;
}

proto::Inode& Tree::add(InodeId id) {
  changed_.insert(id);
  usage_.set_inodes(usage_.inodes() + 1);
  return inodes_[id].emplace();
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
