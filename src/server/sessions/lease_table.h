#pragma once

#include <map>
#include <span>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "base/clock.h"
#include "base/ids.h"
#include "proto/wire.pb.h"

namespace hither::server {

using LeaseMode = proto::LeaseMode;

/// The most that another session may keep beside a lease of this mode.
constexpr LeaseMode compatible_with(LeaseMode mode) {
  return mode == proto::LEASE_EXCLUSIVE ? proto::LEASE_NONE : proto::LEASE_SHARED;
}

/// Who may cache or change each inode of one volume. Does no I/O. Not thread-safe.
class LeaseTable {
 public:
  struct Holder {
    SessionId session{};
    std::uint64_t stamp = 0;  ///< Grows with each grant, so that a late release cannot undo a newer one.
    LeaseMode mode = proto::LEASE_NONE;
    LeaseMode limit = proto::LEASE_EXCLUSIVE;  ///< Below `mode` while it is being recalled.
    bool listed = false;                       ///< The session has been sent the whole directory.

    [[nodiscard]] bool recalled() const { return limit < mode; }
  };

  /// These two last until the inode's leases next change.
  [[nodiscard]] std::span<const Holder> holders(InodeId inode) const;
  [[nodiscard]] const Holder* find(SessionId session, InodeId inode) const;

  [[nodiscard]] LeaseMode mode_of(SessionId session, InodeId inode) const;

  /// Whether grant() may be called: no other lease is in the way, and the session's own is not recalled.
  [[nodiscard]] bool is_free(SessionId session, InodeId inode, LeaseMode mode) const;

  /// Never lowers a lease.
  Holder& grant(SessionId session, InodeId inode, LeaseMode mode);

  /// For a new inode, whose maker has assumed this lease with stamp 0.
  void grant_at_birth(SessionId session, InodeId inode);

  void mark_listed(SessionId session, InodeId directory) { find_mutable(session, directory)->listed = true; }

  /// Notes that the holder is being asked to keep at most `limit`. False if it has been asked already.
  bool recall(SessionId session, InodeId inode, LeaseMode limit, Instant now);

  void lower(SessionId session, InodeId inode, LeaseMode keep);
  void drop_inode(InodeId inode);
  void drop_session(SessionId session);

  /// The session's unanswered recalls, with when each began.
  const std::map<InodeId, Instant>& recalls_of(SessionId session) { return sessions_[session].recalls; }

  [[nodiscard]] std::size_t count_of(SessionId session) const;
  [[nodiscard]] bool holds_exclusive(SessionId session) const;

  /// Whether sessions have been fighting over the inode lately.
  [[nodiscard]] bool is_contended(InodeId inode) const;
  void forget_old_contention(Instant now);

 private:
  struct Holdings {
    std::unordered_set<InodeId> inodes;
    std::map<InodeId, Instant> recalls;
    std::size_t exclusive = 0;
  };
  struct Contention {
    Instant last;
    unsigned recalls = 0;
  };

  Holder* find_mutable(SessionId session, InodeId inode);

  std::unordered_map<InodeId, std::vector<Holder>> inodes_;
  std::unordered_map<SessionId, Holdings> sessions_;
  std::unordered_map<InodeId, Contention> contention_;
  std::uint64_t last_stamp_ = 0;
};

}  // namespace hither::server
