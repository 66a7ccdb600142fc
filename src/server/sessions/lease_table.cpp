#include "server/sessions/lease_table.h"

#include <algorithm>

namespace hither::server {
namespace {

constexpr unsigned kContendedRecalls = 4;
constexpr auto kContentionMemory = std::chrono::seconds(10);

}  // namespace

std::span<const LeaseTable::Holder> LeaseTable::holders(InodeId inode) const {
  const auto found = inodes_.find(inode);
  return found == inodes_.end() ? std::span<const Holder>() : found->second;
}

const LeaseTable::Holder* LeaseTable::find(SessionId session, InodeId inode) const {
  const auto all = holders(inode);
  const auto found = std::ranges::find(all, session, &Holder::session);
  return found == all.end() ? nullptr : &*found;
}

LeaseTable::Holder* LeaseTable::find_mutable(SessionId session, InodeId inode) {
  return const_cast<Holder*>(find(session, inode));
}

LeaseMode LeaseTable::mode_of(SessionId session, InodeId inode) const {
  const Holder* holder = find(session, inode);
  return holder == nullptr ? proto::LEASE_NONE : holder->mode;
}

bool LeaseTable::is_free(SessionId session, InodeId inode, LeaseMode mode) const {
  return std::ranges::all_of(holders(inode), [&](const Holder& holder) {
    return holder.session == session ? !holder.recalled() : holder.mode <= compatible_with(mode);
  });
}

LeaseTable::Holder& LeaseTable::grant(SessionId session, InodeId inode, LeaseMode mode) {
  Holder* holder = find_mutable(session, inode);
  if (holder == nullptr) {
    holder = &inodes_[inode].emplace_back(Holder{.session = session});
    sessions_[session].inodes.insert(inode);
  }
  if (mode == proto::LEASE_EXCLUSIVE && holder->mode != mode) {
    ++sessions_[session].exclusive;
  }
  holder->mode = std::max(holder->mode, mode);
  holder->stamp = ++last_stamp_;
  return *holder;
}

void LeaseTable::grant_at_birth(SessionId session, InodeId inode) {
  Holder& holder = grant(session, inode, proto::LEASE_EXCLUSIVE);
  holder.stamp = 0;
  holder.listed = true;
}

bool LeaseTable::recall(SessionId session, InodeId inode, LeaseMode limit, Instant now) {
  Holder* holder = find_mutable(session, inode);
  if (holder == nullptr || std::min(holder->mode, holder->limit) <= limit) {
    return false;
  }
  holder->limit = limit;
  sessions_[session].recalls.try_emplace(inode, now);
  Contention& contention = contention_[inode];
  contention = {.last = now, .recalls = contention.recalls + 1};
  return true;
}

void LeaseTable::lower(SessionId session, InodeId inode, LeaseMode keep) {
  Holder* holder = find_mutable(session, inode);
  if (holder == nullptr) {
    return;
  }
  Holdings& holdings = sessions_[session];
  holdings.exclusive -= holder->mode == proto::LEASE_EXCLUSIVE && keep < holder->mode ? 1 : 0;
  holder->mode = std::min(holder->mode, keep);
  if (!holder->recalled()) {
    holder->limit = proto::LEASE_EXCLUSIVE;
    holdings.recalls.erase(inode);
  }
  if (holder->mode == proto::LEASE_NONE) {
    holdings.inodes.erase(inode);
    std::vector<Holder>& all = inodes_[inode];
    std::erase_if(all, [&](const Holder& one) { return one.session == session; });
    if (all.empty()) {
      inodes_.erase(inode);
    }
  }
}

void LeaseTable::drop_inode(InodeId inode) {
  while (!holders(inode).empty()) {
    lower(holders(inode).front().session, inode, proto::LEASE_NONE);
  }
}

void LeaseTable::drop_session(SessionId session) {
  for (const InodeId inode : std::exchange(sessions_[session].inodes, {})) {
    lower(session, inode, proto::LEASE_NONE);
  }
  sessions_.erase(session);
}

std::size_t LeaseTable::count_of(SessionId session) const {
  const auto found = sessions_.find(session);
  return found == sessions_.end() ? 0 : found->second.inodes.size();
}

bool LeaseTable::holds_exclusive(SessionId session) const {
  const auto found = sessions_.find(session);
  return found != sessions_.end() && found->second.exclusive != 0;
}

bool LeaseTable::is_contended(InodeId inode) const {
  const auto found = contention_.find(inode);
  return found != contention_.end() && found->second.recalls >= kContendedRecalls;
}

void LeaseTable::forget_old_contention(Instant now) {
  std::erase_if(contention_, [&](const auto& one) { return one.second.last + kContentionMemory < now; });
}

}  // namespace hither::server
