#include "client/outbox.h"

#include <algorithm>
#include <ranges>
#include <unordered_set>

#include "chunk/cutter.h"
#include "fs/rules.h"

namespace hither::client {
namespace {

using Stage = Change::Stage;

constexpr std::size_t kRecordsInRun = 65536;
constexpr std::size_t kOperationsInBatch = 4096;
constexpr std::size_t kBytesInBatch = 512 * kKiB;

bool carries_bytes(const proto::Operation& operation) {
  return operation.write().extents_size() == 1 && operation.write().extents(0).chunk().empty();
}

bool only_frees(const proto::Operation& operation) {
  return operation.has_remove() || operation.write().has_size();
}

}  // namespace

void Outbox::add(Entry entry, Instant now) {
  Change::Record record{.id = entry.operation.id(), .position = entry.position};
  std::optional<fs::Extent> bytes;
  if (carries_bytes(entry.operation)) {
    bytes = fs::from_message(entry.operation.write().extents(0), entry.position);
    record.file_end = bytes->end();
    entry.operation.mutable_write()->clear_extents();
    Change* run = gathering_run(InodeId{entry.operation.write().inode()});
    if (run != nullptr && run->staged.allocated() < chunk::kMaximumSize &&
        run->records.size() < kRecordsInRun) {
      run->operation.set_id(record.id);
      *run->operation.mutable_time() = entry.operation.time();
      run->staged.insert(*bytes);
      run->records.push_back(record);
      return;
    }
  }

  if (entry.barrier) {
    seal_all();
  }
  Change& change = changes_[record.id];
  change.key = record.id;
  change.inodes = fs::inodes_changed_by(entry.operation);
  change.inodes.insert(change.inodes.end(), entry.relies_on.begin(), entry.relies_on.end());
  change.operation = std::move(entry.operation);
  change.records = {record};
  change.position = record.position;
  positions_.insert(positions_.end(), change.position);
  change.born = now;
  change.barrier = entry.barrier;
  for (const InodeId inode : change.inodes) {
    if (Change* run = gathering_run(inode)) {
      seal(*run, bytes.has_value());
    }
    auto& keys = by_inode_[inode];
    keys.insert(keys.end(), change.key);
  }
  unsent_.insert(unsent_.end(), change.key);
  if (bytes) {
    change.staged.insert(*bytes);
    change.stage = Stage::kGathering;
    gathering_.insert(change.key);
  }
}

Change* Outbox::gathering_run(InodeId inode) {
  const auto keys = by_inode_.find(inode);
  if (keys == by_inode_.end() || !gathering_.contains(*keys->second.rbegin())) {
    return nullptr;
  }
  return &changes_.at(*keys->second.rbegin());
}

void Outbox::seal(Change& change, bool may_pass_tail) {
  change.stage = Stage::kSealed;
  change.may_pass_tail = may_pass_tail;
  gathering_.erase(change.key);
  if (change.is_large()) {
    large_.insert(change.key);
  }
}

ChangeKey Outbox::seal(InodeId inode) {
  const auto keys = by_inode_.find(inode);
  if (keys == by_inode_.end()) {
    return 0;
  }
  Change& last = changes_.at(*keys->second.rbegin());
  if (last.stage == Stage::kGathering) {
    seal(last, false);
  }
  last.may_pass_tail = false;
  return last.key;
}

ChangeKey Outbox::seal_all() {
  for (const std::set<ChangeKey>& keys : {gathering_, large_}) {
    for (const ChangeKey key : keys) {
      seal(changes_.at(key).inodes.front());
    }
  }
  return changes_.empty() ? 0 : changes_.rbegin()->first;
}

void Outbox::seal_born_before(Instant time) {
  while (!gathering_.empty() && changes_.at(*gathering_.begin()).born < time) {
    Change& run = changes_.at(*gathering_.begin());
    seal(run, run.is_large());
  }
}

bool Outbox::holds(InodeId inode, ChangeKey key) const {
  const auto keys = by_inode_.find(inode);
  return keys != by_inode_.end() && *keys->second.begin() <= key;
}

std::shared_ptr<const Verdict> Outbox::await(InodeId inode) {
  auto verdict = std::make_shared<Verdict>();
  if (const auto keys = by_inode_.find(inode); keys != by_inode_.end()) {
    for (const ChangeKey key : keys->second) {
      changes_.at(key).verdict = verdict;
    }
  }
  return verdict;
}

void Outbox::withdraw(Change& change) {
  change.operation.Clear();
  change.staged = {};
  change.placements.clear();
  change.verdict.reset();
  change.stage = Stage::kReady;
  large_.erase(change.key);
  deletions_.erase(change.key);
}

Change* Outbox::first_in(std::uint64_t batch) {
  const auto key =
      std::ranges::lower_bound(sent_, batch, {}, [this](auto one) { return changes_.at(one).batch; });
  return key != sent_.end() && changes_.at(*key).batch == batch ? &changes_.at(*key) : nullptr;
}

bool Outbox::cancel_content(InodeId inode) {
  const std::set<ChangeKey> keys = by_inode_.at(inode);
  Change& removal = changes_.at(*keys.rbegin());
  deletions_[removal.key] = inode;
  // With a second name, a crash between two batches could show the file there, empty.
  const bool never_seen =
      changes_.at(*keys.begin()).operation.create().inode() == raw(inode) &&
      std::ranges::none_of(keys, [&](ChangeKey key) {
        const Change& change = changes_.at(key);
        return key != removal.key && (change.operation.has_rename() || change.operation.has_link());
      });
  if (!never_seen || changes_.at(*keys.begin()).stage == Stage::kSent) {
    return false;
  }
  for (const ChangeKey key : keys) {
    const Change& change = changes_.at(key);
    if (change.stage == Stage::kSealed) {
      removal.records.insert(removal.records.end(), change.records.begin(), change.records.end());
      extract(key);
    }
  }
  return true;
}

std::vector<InodeId> Outbox::cancel_last_writes_of_deleted() {
  std::vector<InodeId> files;
  for (const auto& [key, inode] : deletions_) {
    if (cancel_last_writes(inode, changes_.at(key))) {
      files.push_back(inode);
    }
  }
  return files;
}

bool Outbox::cancel_last_writes(InodeId inode, Change& removal) {
  proto::Operation& operation = removal.operation;
  proto::Victim& victim = operation.has_remove() ? *operation.mutable_remove()->mutable_victim()
                                                 : *operation.mutable_rename()->mutable_victim();
  bool cancelled = false;
  // From the last one backwards, and never past a change that builds on the content or shows it elsewhere.
  const std::set<ChangeKey> keys = by_inode_.at(inode);
  for (const ChangeKey key : keys | std::views::reverse) {
    const Change& change = changes_.at(key);
    if (key >= removal.key || change.operation.has_set_attributes() ||
        change.operation.has_set_extended_attribute()) {
      continue;
    }
    if ((change.stage != Stage::kSealed && change.stage != Stage::kReady) ||
        change.operation.write().inode() != raw(inode)) {
      break;
    }
    // A replay needs the writes that the journal's removal builds on.
    positions_.erase(positions_.find(removal.position));
    removal.position = std::min(removal.position, change.position);
    positions_.insert(removal.position);
    *victim.mutable_generation() = change.operation.write().base();
    removal.records.insert(removal.records.end(), change.records.begin(), change.records.end());
    extract(key);
    cancelled = true;
  }
  return cancelled;
}

bool Outbox::has_uploads() const {
  return std::ranges::any_of(large_ | std::views::reverse,
                             [this](ChangeKey key) { return changes_.at(key).stage == Stage::kSealed; });
}

std::vector<Change*> Outbox::take_uploads(std::uint64_t bytes) {
  std::vector<Change*> taken;
  std::unordered_set<InodeId> being_cut;  // A run may yet be given the tail of the one before it.
  std::uint64_t total = 0;
  for (const ChangeKey key : large_) {
    Change& change = changes_.at(key);
    if (change.stage > Stage::kCutting || !being_cut.insert(change.inodes.front()).second ||
        change.stage == Stage::kCutting) {
      continue;
    }
    total += change.staged.allocated();
    if (total > bytes && !taken.empty()) {
      break;
    }
    change.stage = Stage::kCutting;
    taken.push_back(&change);
  }
  return taken;
}

bool Outbox::pass_tail(Change& change, std::uint64_t offset) {
  const std::set<ChangeKey>& keys = by_inode_.at(change.inodes.front());
  const auto next_key = keys.upper_bound(change.key);
  if (!change.may_pass_tail || next_key == keys.end()) {
    return false;
  }
  Change& next = changes_.at(*next_key);
  const std::vector<fs::Extent> tail = change.staged.slice(offset);
  if (next.stage > Stage::kSealed || tail.empty() || next.staged.next_data(0) != tail.back().end() ||
      next.operation.write().unlinked() != change.operation.write().unlinked()) {
    return false;
  }
  for (const fs::Extent& extent : tail) {
    next.staged.insert(extent);
  }
  change.staged.erase(offset, fs::kEndOfFile);
  // A replay must redo every write from the first whose bytes are not all committed.
  const auto moved =
      std::ranges::find_if(change.records, [&](const auto& one) { return one.file_end > offset; });
  next.records.insert(next.records.begin(), moved, change.records.end());
  change.records.erase(moved, change.records.end());
  positions_.erase(positions_.find(next.position));
  next.position = next.records.front().position;
  positions_.insert(next.position);
  if (next.stage == Stage::kSealed && next.is_large()) {
    large_.insert(next.key);
  }
  return true;
}

std::vector<Change*> Outbox::take_batch(std::uint64_t batch, bool with_bytes, bool only_freeing) {
  std::vector<Change*> taken;
  std::unordered_set<InodeId> blocked;
  std::size_t bytes = 0;
  for (auto key = unsent_.begin();
       key != unsent_.end() && taken.size() < kOperationsInBatch && bytes < kBytesInBatch;) {
    Change& change = changes_.at(*key);
    // What follows a refused change of the same call builds on it.
    if (change.verdict && !*change.verdict &&
        (change.stage == Stage::kSealed || change.stage == Stage::kReady)) {
      withdraw(change);
    }
    const bool rides = with_bytes && change.stage == Stage::kSealed && !change.is_large();
    if ((!rides && change.stage != Stage::kReady) || (change.barrier && !blocked.empty()) ||
        (only_freeing && !only_frees(change.operation)) ||
        std::ranges::any_of(change.inodes, [&](InodeId inode) { return blocked.contains(inode); })) {
      blocked.insert(change.inodes.begin(), change.inodes.end());
      ++key;
      continue;
    }
    if (change.verdict && !taken.empty()) {
      break;
    }
    bytes += change.operation.ByteSizeLong() + change.staged.extent_count() * sizeof(fs::Extent) +
             (rides ? change.staged.allocated() : 0);
    change.stage = Stage::kSent;
    change.batch = batch;
    taken.push_back(&change);
    sent_.push_back(*key);
    key = unsent_.erase(key);
    if (change.verdict) {
      break;
    }
  }
  return taken;
}

std::vector<Change> Outbox::acknowledge(std::uint64_t batch) {
  std::vector<Change> done;
  for (; !sent_.empty() && changes_.at(sent_.front()).batch <= batch; sent_.pop_front()) {
    done.push_back(extract(sent_.front()));
  }
  return done;
}

void Outbox::unsend(bool chunks_lost) {
  for (const ChangeKey key : std::exchange(sent_, {})) {
    Change& change = changes_.at(key);
    const bool again = change.has_bytes() && (chunks_lost || !change.is_large());
    change.stage = again ? Stage::kSealed : Stage::kReady;
    change.may_pass_tail = false;
    unsent_.insert(key);
  }
}

Change Outbox::extract(ChangeKey key) {
  Change change = std::move(changes_.extract(key).mapped());
  for (const InodeId inode : change.inodes) {
    if (const auto keys = by_inode_.find(inode); keys != by_inode_.end()) {
      keys->second.erase(key);
      if (keys->second.empty()) {
        by_inode_.erase(keys);
      }
    }
  }
  positions_.erase(positions_.find(change.position));
  unsent_.erase(key);
  large_.erase(key);
  deletions_.erase(key);
  return change;
}

std::uint64_t Outbox::staged_bytes() const {
  std::uint64_t bytes = 0;
  for (const auto& [key, change] : changes_) {
    bytes += change.staged.allocated();
  }
  return bytes;
}

std::optional<std::uint64_t> Outbox::oldest_position() const {
  return positions_.empty() ? std::nullopt : std::optional(*positions_.begin());
}

}  // namespace hither::client
