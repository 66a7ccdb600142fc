#include "server/chunked/cloner.h"

#include <sys/stat.h>

#include <algorithm>

#include "fs/inode_numbers.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

/// Other clients wait while a part commits, and small parts write the same pages of the store many times.
constexpr std::size_t kRowsInPart = 131072;
constexpr std::size_t kEntriesInPage = 2048;
constexpr std::size_t kSpansInScan = 16;

}  // namespace

Cloner::Cloner(kv::Store& store, ChunkStore& chunks, const Plan& plan)
    : Job({plan.source.version, plan.guard ? plan.guard->present : plan.source.version}),
      plan_(plan),
      operation_(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t)))),
      past_(store, chunks, plan.source.version) {
  if (plan.guard) {
    guard_.emplace(store, chunks, *plan.guard, past_.tree, fs::first_of_range(plan.range));
  }
}

void Cloner::work() {
  outcome_ = read_part();
  if (Result<void> health = past_.records.health(); !health) {
    outcome_ = std::move(health);
  }
  std::ranges::sort(references_);
  std::ranges::sort(rows_, {}, &kv::Row::key);
  // After the rows that they replace.
  std::ranges::move(std::exchange(relinked_, {}), std::back_inserter(rows_));
}

Result<void> Cloner::read_part() {
  if (copies_ == 0) {
    HITHER_ASSIGN(const proto::Inode* top, past_.tree.read(plan_.source.inode));
    top_ = *top;
    adopt(plan_.source.inode, top_);
    copy_small_files();
  }
  while (!unvisited_.empty() && rows_.size() + references_.size() < kRowsInPart) {
    const Unvisited next = unvisited_.back();
    unvisited_.pop_back();
    if (next.is_directory) {
      HITHER_TRY(copy_page(next));
    } else {
      copy_large_file(next);
    }
  }
  return {};
}

Result<void> Cloner::copy_page(Unvisited directory) {
  past_.tree.trim();
  const proto::Page page = past_.tree.page(directory.original, directory.from, kEntriesInPage);
  past_.tree.load_entries(page);
  if (directory.from = page.cookies().end(); directory.from != fs::kEndCookie) {
    unvisited_.push_back(directory);
  }
  proto::Entry stored;
  for (const proto::Entry& entry : page.entries()) {
    HITHER_ASSIGN(const InodeId copy, copy_entry(directory.copy, entry));
    HITHER_TRY(guard_ ? guard_->check(directory.copy, entry, copy) : Result<void>());
    stored.set_inode(raw(copy));
    stored.set_type(entry.type());
    rows_.push_back({keys::entry(directory.copy, entry.name()), stored.SerializeAsString()});
  }
  copy_small_files();
  return {};
}

Result<InodeId> Cloner::copy_entry(InodeId directory, const proto::Entry& entry) {
  const InodeId original{entry.inode()};
  if (const auto known = linked_.find(original); known != linked_.end()) {
    auto& [copy, record] = known->second;
    if (!record.linked()) {
      rows_.push_back({keys::name(copy, InodeId{record.parent()}, record.name())});
    }
    record.set_linked(true);
    record.set_links(record.links() + 1);
    rows_.push_back({keys::name(copy, directory, entry.name())});
    relinked_.push_back({keys::inode(copy), record.SerializeAsString()});
    return copy;
  }
  const proto::Inode* found = past_.tree.inode(original);
  if (found == nullptr) {
    return fail(EIO, "what is to be cloned is damaged; run 'hither fsck'");
  }
  proto::Inode record = *found;
  record.set_parent(raw(directory));
  record.set_name(entry.name());
  const InodeId copy = adopt(original, record);
  rows_.push_back({keys::inode(copy), record.SerializeAsString()});
  if (!S_ISDIR(found->mode()) && found->links() > 1) {
    linked_[original] = {.copy = copy, .record = std::move(record)};
  }
  return copy;
}

/// Makes the record that of a new inode, and notes what is in it as still to copy.
InodeId Cloner::adopt(InodeId original, proto::Inode& record) {
  const InodeId copy{raw(fs::first_of_range(plan_.range)) + copies_++};
  bytes_ += fs::Amount::of(record).bytes;
  record.set_quota(raw(plan_.quota));
  record.clear_has_quota();
  record.clear_linked();
  record.mutable_generation()->clear_session();
  record.mutable_generation()->set_operation(operation_);
  *record.mutable_changed() = plan_.now;
  if (!S_ISDIR(record.mode())) {
    record.set_links(1);
  }
  if (record.entries() != 0 || (record.allocated() != 0 && record.size() > kSpanSize)) {
    unvisited_.push_back({.original = original, .copy = copy, .is_directory = S_ISDIR(record.mode())});
  } else if (record.allocated() != 0) {
    small_files_.emplace_back(original, copy);
  }
  return copy;
}

void Cloner::copy_large_file(Unvisited file) {
  std::vector<kv::Row> spans = past_.records.scan(keys::span(file.original, file.from),
                                                  keys::span(file.original, fs::kEndOfFile), kSpansInScan);
  for (kv::Row& row : spans) {
    file.from = keys::number_in(row.key, 1);
    add_span(file.copy, file.from++, std::move(row.bytes));
  }
  if (spans.size() == kSpansInScan) {
    unvisited_.push_back(file);
  }
}

void Cloner::copy_small_files() {
  std::ranges::sort(small_files_);
  std::vector<std::string> wanted;
  wanted.reserve(small_files_.size());
  for (const auto& [original, copy] : small_files_) {
    wanted.push_back(keys::span(original, 0));
  }
  for (std::size_t index = 0; std::optional<std::string> & span : past_.records.get_many(wanted)) {
    const InodeId copy = small_files_[index++].second;
    if (span) {
      add_span(copy, 0, *std::move(span));
    } else {
      past_.records.set_failure(
          {.code = EIO, .message = "what is to be cloned is damaged; run 'hither fsck'"});
    }
  }
  small_files_.clear();
}

void Cloner::add_span(InodeId copy, std::uint64_t number, std::string bytes) {
  std::ranges::move(chunks_in(past_.records.parse<proto::Span>(bytes)), std::back_inserter(references_));
  rows_.push_back({keys::span(copy, number), std::move(bytes)});
}

Result<void> Cloner::stage(Records& records, ChunkIndex& index) {
  HITHER_TRY(Result<void>(outcome_));
  // Off the coordinator's thread they were put in order, in which the records take them fastest.
  for (kv::Row& row : std::exchange(rows_, {})) {
    records.put_bytes(row.key, std::move(row.bytes), Records::Past::kKeep);
  }
  index.reference_all(std::exchange(references_, {}));
  return {};
}

Result<void> Cloner::attach(Tree& tree, Editor& editor, InodeId directory, const std::string& name) const {
  tree.log().set_muted(true);
  const Result<InodeId> top = editor.create(directory, name, top_, fs::first_of_range(plan_.range));
  tree.log().set_muted(false);
  HITHER_TRY(Result<InodeId>(top));
  proto::Inode& record = tree.edit(*top) = top_;
  record.set_parent(raw(directory));
  record.set_name(name);
  tree.charge(plan_.quota, amount() - fs::Amount{.inodes = 1});
  tree.log().add(proto::HAPPENING_CREATE, {directory, name}, *top);
  return {};
}

}  // namespace hither::server
