#include "client/open_files.h"

#include <algorithm>

#include "base/log.h"
#include "fs/inode_numbers.h"
#include "fs/locks.h"

namespace hither::client {
namespace {

constexpr int kMostGuards = 16;

bool same_owner(const proto::Lock& one, const proto::Lock& other) {
  return one.owner() == other.owner() && one.whole_file() == other.whole_file();
}

bool overlap(const proto::Lock& one, const proto::Lock& other) {
  return one.first() <= other.last() && other.first() <= one.last();
}

}  // namespace

const proto::Lock* LockSet::find_conflict(const proto::Lock& wanted) const {
  const auto found = std::ranges::find_if(held_, [&](const Held& held) {
    return !same_owner(held.lock, wanted) && fs::exclude_each_other(held.lock, wanted);
  });
  return found == held_.end() ? nullptr : &found->lock;
}

void LockSet::set(const proto::Lock& lock, HandleId handle, std::int32_t process) {
  unset(lock);
  Held added{lock, handle, process};
  std::erase_if(held_, [&](const Held& held) {
    const bool joins = same_owner(held.lock, lock) && held.lock.exclusive() == lock.exclusive() &&
                       (held.lock.last() + 1 == lock.first() || lock.last() + 1 == held.lock.first());
    if (joins) {
      added.lock.set_first(std::min(added.lock.first(), held.lock.first()));
      added.lock.set_last(std::max(added.lock.last(), held.lock.last()));
    }
    return joins;
  });
  held_.push_back(std::move(added));
}

void LockSet::unset(const proto::Lock& range) {
  for (Held& held : std::exchange(held_, {})) {
    if (!same_owner(held.lock, range) || !overlap(held.lock, range)) {
      held_.push_back(std::move(held));
      continue;
    }
    if (held.lock.first() < range.first()) {
      held_.emplace_back(held).lock.set_last(range.first() - 1);
    }
    if (held.lock.last() > range.last()) {
      held_.emplace_back(held).lock.set_first(range.last() + 1);
    }
  }
}

void LockSet::unset_all_of(HandleId handle) {
  std::erase_if(held_, [&](const Held& held) { return held.handle == handle; });
}

bool LockSet::overlaps_own(const proto::Lock& range) const {
  return std::ranges::any_of(
      held_, [&](const Held& held) { return same_owner(held.lock, range) && overlap(held.lock, range); });
}

bool LockSet::any_of(HandleId handle) const { return std::ranges::count(held_, handle, &Held::handle) != 0; }

bool LockSet::any_exclusive() const {
  return std::ranges::any_of(held_, [](const Held& held) { return held.lock.exclusive(); });
}

std::int32_t LockSet::process_of(const proto::Lock* lock) const {
  const auto found = std::ranges::find_if(held_, [&](const Held& held) { return &held.lock == lock; });
  return found == held_.end() ? 0 : found->process;
}

void LockSet::add_to(proto::Pin& pin) const {
  for (const Held& held : held_) {
    *pin.add_locks() = held.lock;
  }
}

HandleId OpenFiles::open(InodeId inode) {
  const HandleId handle{++last_handle};
  handles[handle].inode = inode;
  ++files[inode].handles;
  return handle;
}

void OpenFiles::close(HandleId handle) {
  const auto file = files.find(handles.extract(handle).mapped().inode);
  if (--file->second.handles != 0) {
    return;
  }
  guards.erase(file->first);
  if (!file->second.pinned) {
    files.erase(file);
  }
}

void OpenFiles::note_exclusive_lock(InodeId inode, const proto::Inode& record) {
  guards[inode] = {.directory = InodeId{record.parent()}, .generation = record.generation()};
}

void OpenFiles::add_guards(proto::Create& create) {
  for (const auto& [inode, locked] : guards) {
    if (raw(locked.directory) == create.parent() && create.guards_size() < kMostGuards &&
        files.at(inode).locks.any_exclusive()) {
      proto::Guard& guard = *create.add_guards();
      guard.set_inode(raw(inode));
      *guard.mutable_generation() = locked.generation;
    }
  }
}

proto::Pin OpenFiles::pin(InodeId inode) {
  OpenFile& file = files[inode];
  file.pinned = true;
  proto::Pin pin;
  pin.set_inode(raw(inode));
  file.locks.add_to(pin);
  return pin;
}

void OpenFiles::pin_all(google::protobuf::RepeatedPtrField<proto::Pin>& pins) {
  for (const auto& [inode, file] : files) {
    if ((raw(inode) & fs::kPastBit) == 0) {
      *pins.Add() = pin(inode);
    }
  }
}

void OpenFiles::lose_locks(const google::protobuf::RepeatedField<std::uint64_t>& inodes) {
  for (auto& [id, handle] : handles) {
    LockSet& locks = files.at(handle.inode).locks;
    if (locks.any_of(id) && std::ranges::count(inodes, raw(handle.inode)) != 0) {
      log::warn("a lock on inode {} was lost while the server was out of reach", raw(handle.inode));
      locks.unset_all_of(id);
      handle.lost_lock = true;
    }
  }
}

bool OpenFiles::would_deadlock(InodeId inode, const proto::Lock& wanted) const {
  const proto::Lock* blocker = wanted.whole_file() ? nullptr : files.at(inode).locks.find_conflict(wanted);
  for (std::size_t steps = 0; blocker != nullptr && steps <= lock_waiters.size(); ++steps) {
    if (same_owner(*blocker, wanted)) {
      return true;
    }
    const auto waiter =
        std::ranges::find_if(lock_waiters, [&](const auto& one) { return same_owner(one.second, *blocker); });
    blocker =
        waiter == lock_waiters.end() ? nullptr : files.at(waiter->first).locks.find_conflict(waiter->second);
  }
  return false;
}

}  // namespace hither::client
