// File locks are part of an inode's leased state: they are read under a shared lease, changed under an
// exclusive one, and go to the server when that is given back. So an uncontended lock costs no round trip,
// and a waiter learns of an unlock by losing its lease. Locks on files of the past stay on this client.

#include <algorithm>

#include "client/call_steps.h"
#include "fs/limits.h"
#include "fs/locks.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

/// What a waiter on another client needs, after an unlock, to see it and ask for the lock.
constexpr int kYieldRoundTrips = 4;
constexpr Duration kYieldMargin = 30ms;

/// Each waiter has a thread of the front end, and some must be left for whoever unlocks.
constexpr std::size_t kMaximumWaiters = 768;

proto::Lock to_message(const FileLock& lock) {
  proto::Lock message;
  message.set_owner(lock.owner);
  message.set_first(lock.first);
  message.set_last(lock.last);
  message.set_exclusive(lock.kind == FileLock::Kind::kExclusive);
  message.set_whole_file(lock.whole_file);
  return message;
}

/// Needs a lease.
const proto::Lock* find_conflict(Core& core, InodeId inode, const proto::Lock& wanted) {
  const std::vector<proto::Lock>& foreign = core.nodes.at(inode).foreign_locks;
  const auto found =
      std::ranges::find_if(foreign, [&](const auto& held) { return fs::exclude_each_other(held, wanted); });
  return found != foreign.end() ? &*found : core.open.files.at(inode).locks.find_conflict(wanted);
}

/// Needs an exclusive lease, and nothing in the way.
void take(Core& core, InodeId inode, const proto::Lock& wanted, HandleId handle, std::int32_t process) {
  core.open.files.at(inode).locks.set(wanted, handle, process);
  if (wanted.exclusive()) {
    core.open.note_exclusive_lock(inode, core.nodes.at(inode).record);
  }
  core.changed.notify_all();
}

/// Gets the lease under which a change of locks reaches other clients.
Result<void> prepare_unlock(Core& core, Lock& lock, Call& call, InodeId inode) {
  const Node* node = core.nodes.find(inode);
  if (core.past.is_past(inode) || (node != nullptr && node->deleted)) {
    return {};
  }
  const bool others_looked = node == nullptr || !node->has(proto::LEASE_EXCLUSIVE);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode, .mode = proto::LEASE_EXCLUSIVE}));
  if (others_looked) {
    core.open.files.at(inode).yield_until =
        BootClock::now() + kYieldRoundTrips * core.status.round_trip + kYieldMargin;
  }
  return {};
}

/// The lock goes even if the server cannot be told now, since its owner may be exiting.
Result<void> unlock(Core& core, Lock& lock, Call& call, InodeId inode, const proto::Lock& range) {
  LockSet& locks = core.open.files.at(inode).locks;
  if (!locks.overlaps_own(range)) {
    return {};
  }
  Result<void> prepared = prepare_unlock(core, lock, call, inode);
  if (locks.size() >= fs::kMaximumLocks && range.first() != 0 && range.last() != FileLock::kLastByte) {
    return fail(ENOLCK);  // It could split one in two.
  }
  locks.unset(range);
  core.changed.notify_all();
  return prepared;
}

/// Looking takes only a shared lease, so that waiters do not recall each other's.
LeaseMode lease_for_first_look(Core& core, InodeId inode) {
  return core.nodes.find(inode) == nullptr && !core.past.is_past(inode) ? proto::LEASE_EXCLUSIVE
                                                                        : proto::LEASE_SHARED;
}

}  // namespace

Result<FileLock> test_lock(Core& core, Call& call, HandleId handle, const FileLock& wanted) {
  Lock lock(core.mutex);
  const InodeId inode = core.open.handles.at(handle).inode;
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  const proto::Lock* held = find_conflict(core, inode, to_message(wanted));
  if (held == nullptr) {
    return FileLock();
  }
  return FileLock{.kind = held->exclusive() ? FileLock::Kind::kExclusive : FileLock::Kind::kShared,
                  .first = held->first(),
                  .last = held->last(),
                  .process = core.open.files.at(inode).locks.process_of(held)};
}

Result<void> set_lock(Core& core, Call& call, HandleId handle, const FileLock& wanted, bool may_wait) {
  Lock lock(core.mutex);
  const InodeId inode = core.open.handles.at(handle).inode;
  OpenFile& file = core.open.files.at(inode);
  const proto::Lock message = to_message(wanted);
  if (wanted.kind == FileLock::Kind::kNone) {
    return unlock(core, lock, call, inode, message);
  }
  if (may_wait) {
    HITHER_TRY(core.wait(lock, call, [&] { return BootClock::now() >= file.yield_until; }, true));
  }
  const bool is_past = core.past.is_past(inode);
  LeaseMode mode = lease_for_first_look(core, inode);
  while (true) {
    HITHER_TRY(core.ensure(lock, call, {.inode = inode, .mode = mode}));
    const Node& node = core.nodes.at(inode);
    if (core.open.handles.at(handle).lost_lock) {
      return fail(EIO);
    }
    if (find_conflict(core, inode, message) == nullptr) {
      if (file.locks.size() + 2 > fs::kMaximumLocks) {
        return fail(ENOLCK);
      }
      if (node.has(proto::LEASE_EXCLUSIVE) || node.deleted || is_past) {
        take(core, inode, message, handle, wanted.process);
        return {};
      }
      mode = proto::LEASE_EXCLUSIVE;
      continue;
    }
    // flock gives up the old lock before it tries for the new one, so two upgraders cannot deadlock.
    if (wanted.whole_file && file.locks.overlaps_own(message)) {
      HITHER_TRY(unlock(core, lock, call, inode, message));
      continue;
    }
    if (!may_wait) {
      return fail(EAGAIN);
    }
    const auto worth_a_look = [&] {
      return core.nodes.find(inode) == nullptr || find_conflict(core, inode, message) == nullptr ||
             core.open.would_deadlock(inode, message);
    };
    auto& waiters = core.open.lock_waiters;
    if (core.open.would_deadlock(inode, message)) {
      return fail(EDEADLK);
    }
    if (waiters.size() >= kMaximumWaiters) {
      return fail(ENOLCK);
    }
    const auto waiter = waiters.emplace(waiters.end(), inode, message);
    const Result<void> waited = core.wait(lock, call, worth_a_look, true);
    waiters.erase(waiter);
    HITHER_TRY(waited);
    mode = proto::LEASE_SHARED;
  }
}

Result<void> close_descriptor(Core& core, Call& call, HandleId handle, std::uint64_t lock_owner) {
  Lock lock(core.mutex);
  const InodeId inode = core.open.handles.at(handle).inode;
  HITHER_TRY(unlock(core, lock, call, inode, to_message({.owner = lock_owner})));
  // The handle's own locks go at release(), which the closing program does not wait for. With the lease in
  // hand by then, no other client can see them in between.
  return core.open.files.at(inode).locks.any_of(handle) ? prepare_unlock(core, lock, call, inode)
                                                        : Result<void>();
}

void release(Core& core, Call& call, HandleId handle) {
  Lock lock(core.mutex);
  const InodeId inode = core.open.handles.at(handle).inode;
  if (LockSet& locks = core.open.files.at(inode).locks; locks.any_of(handle)) {
    locks.unset_all_of(handle);
    core.changed.notify_all();
    // If this fails, the locks go with the file's pin.
    std::ignore = prepare_unlock(core, lock, call, inode);
  }
  if (core.open.handles.at(handle).wrote) {
    core.outbox.seal(inode);
    if (core.outbox.has_uploads()) {
      core.wake_uploaders.notify_one();
    }
  }
  core.open.close(handle);
}

}  // namespace hither::client
