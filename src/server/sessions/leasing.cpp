// The host's queue of requests that wait for leases, and the recalls that free them.

#include <algorithm>

#include "base/log.h"
#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/sessions/session_host.h"

namespace hither::server {
namespace {

constexpr std::size_t kMaximumWaitersOfSession = 2048;
constexpr std::size_t kMaximumWaitingBytesOfSession = 32 * kMiB;

constexpr std::size_t kMaximumLeasesOfSession = 2'000'000;

}  // namespace

Result<void> SessionHost::enqueue(Waiter waiter) {
  const auto* acquire = std::get_if<proto::Acquire>(&waiter.request);
  const Session& session = sessions_.at(waiter.session);
  if (acquire != nullptr &&
      (acquire->wants_size() > kMaximumWants || session.must_recover || session.shows_past())) {
    return fail(EPROTO, "it asked for leases that it may not have");
  }
  std::size_t count = 0;
  std::size_t bytes = waiter.frame.message.size() + waiter.frame.payload.size();
  for (const Waiter& earlier : waiters_) {
    if (earlier.session == waiter.session) {
      ++count;
      bytes += earlier.frame.message.size() + earlier.frame.payload.size();
    }
  }
  if (count >= kMaximumWaitersOfSession || bytes > kMaximumWaitingBytesOfSession ||
      leases_.count_of(waiter.session) > kMaximumLeasesOfSession) {
    return fail(ENOBUFS, "this session has too many leases, or requests for them");
  }
  waiter.since = serving_since_;
  waiters_.push_back(std::move(waiter));
  return {};
}

Result<void> SessionHost::check_pins(const PinList& pins) {
  const auto too_many = [](const proto::Pin& pin) {
    return std::cmp_greater(pin.locks_size(), fs::kMaximumLocks);
  };
  return std::ranges::any_of(pins, too_many) ? fail(EPROTO, "it holds too many locks on one file")
                                             : Result<void>();
}

Result<void> SessionHost::release(Session& session, const proto::Release& release) {
  HITHER_TRY(check_pins(release.pins()));
  for (const proto::Pin& pin : release.pins()) {
    const InodeId inode{pin.inode()};
    const LeaseMode held = may_pin(session, inode) ? leases_.mode_of(session.id, inode) : proto::LEASE_NONE;
    if (held == proto::LEASE_EXCLUSIVE) {
      tree().pin(session.id, pin);
    } else if (held == proto::LEASE_SHARED && !tree().pins_on(inode).contains(session.id)) {
      // Locks change only under an exclusive lease.
      proto::Pin bare;
      bare.set_inode(raw(inode));
      tree().pin(session.id, bare);
    }
  }
  for (const std::uint64_t inode : release.unpins()) {
    drop_pin(session.id, InodeId{inode});
  }
  if (!release.leases().empty()) {
    session.audit.record("lease.release", {{"leases", release.leases_size()}});
  }
  for (const proto::Lowering& lowering : release.leases()) {
    const InodeId inode{lowering.inode()};
    const LeaseTable::Holder* holder = leases_.find(session.id, inode);
    if (holder != nullptr && holder->stamp == lowering.stamp() && proto::LeaseMode_IsValid(lowering.keep())) {
      leases_.lower(session.id, inode, lowering.keep());
      if (fs::is_budget_lease(inode) && lowering.keep() == proto::LEASE_NONE) {
        session.record.mutable_budgets()->erase(raw(fs::quota_of_lease(inode)));
        save(session);
      }
    }
  }
  return {};
}

void SessionHost::serve_waiters() {
  const auto in_grace = [this] {
    return std::ranges::any_of(sessions_, [](const auto& one) { return one.second.awaited; });
  };
  review_permits();
  const bool granting = (waiters_.empty() && !has_errands()) || !in_grace();
  Needs awaited;  // By the requests before the one in hand.
  serve_errands(granting, awaited);
  std::unordered_set<SessionId> stuck_commits;
  for (auto waiter = waiters_.begin(); waiter != waiters_.end();) {
    Session& session = sessions_.at(waiter->session);
    serving_since_ = waiter->since;
    bool served = false;
    Needs needs;
    if (const auto* acquire = std::get_if<proto::Acquire>(&waiter->request)) {
      needs = needs_for(session, *acquire);
      served = granting && !session.permit.outdated && try_grant(session, *waiter, needs, awaited);
      // It may be waiting for a budget of its own, which nobody else would take from it. It asks again if it
      // returns.
      if (!served && acquire->has_spending() && session.lapsed()) {
        outgoing_.push_back({.link = session.link});
        served = true;
      }
    } else if (!stuck_commits.contains(session.id)) {
      // Work that may collide waits for those whose leases only the restart took.
      served = (granting || session.awaited) && try_queued_batch(session, *waiter);
      if (!served) {
        stuck_commits.insert(session.id);
      }
    }
    if (served) {
      waiter = waiters_.erase(waiter);
      continue;
    }
    add_needs(awaited, needs);
    add_needs(awaited, waiter->found_needs);
    ++waiter;
  }
  review_permits();
  send_recalls();
}

/// With no asker it is the server itself that needs them, and locks are not in its way.
bool SessionHost::clear_way(const Session* asker, const Needs& needs, const Needs& awaited) {
  bool clear = true;
  for (const auto& [inode, mode] : needs) {
    if (const auto earlier = awaited.find(inode);
        earlier != awaited.end() && earlier->second > compatible_with(mode)) {
      clear = false;
      continue;
    }
    const auto live = leases_.holders(inode);
    for (const LeaseTable::Holder& holder : std::vector(live.begin(), live.end())) {
      clear &= clear_holder(asker, inode, holder, mode);
    }
    if (asker != nullptr) {
      break_lapsed_locks(asker->id, inode);
    }
  }
  return clear;
}

bool SessionHost::clear_holder(const Session* asker, InodeId inode, const LeaseTable::Holder& holder,
                               LeaseMode mode) {
  Session& other = sessions_.at(holder.session);
  if (&other == asker) {
    return !holder.recalled() || other.must_recover;
  }
  if (holder.mode <= compatible_with(mode)) {
    return true;
  }
  // Two recovering sessions could wait for each other, so one always gives way.
  if (other.lapsed() ||
      (asker != nullptr && asker->must_recover && other.recovering_since && other.id > asker->id)) {
    dispossess(other);
    leases_.lower(other.id, inode, proto::LEASE_NONE);
    return true;
  }
  recall(other.id, inode, compatible_with(mode));
  return false;
}

void SessionHost::dispossess(Session& session) {
  if (!session.lapsed() || !session.must_recover) {
    note_base_version(session);
  }
  session.record.set_dispossessed(true);
  save(session);
  if (!session.must_recover) {
    log::warn("taking leases from session {:016x} of volume {}, which has not answered in time",
              raw(session.id), options_.name);
    session.audit.record("lease.take");
    session.must_recover = true;
    hang_up(Link(session.link));
  }
}

void SessionHost::break_lapsed_locks(SessionId asker, InodeId inode) {
  for (auto& [owner, pin] : tree().pins_on(inode)) {
    const auto session = sessions_.find(owner);
    if (owner != asker && !pin.locks().empty() && session != sessions_.end() && session->second.lapsed()) {
      dispossess(session->second);
      leases_.lower(owner, inode, proto::LEASE_NONE);
      pin.clear_locks();
      tree().pin(owner, pin);
    }
  }
}

void SessionHost::drop_pin(SessionId session, InodeId inode) {
  if (!tree().pins_on(inode)[session].locks().empty()) {
    recall_from_others(session, inode);
  }
  tree().unpin(session, inode);
}

void SessionHost::recall_from_others(SessionId session, InodeId inode) {
  for (const LeaseTable::Holder& holder : leases_.holders(inode)) {
    if (holder.session != session) {
      recall(holder.session, inode, proto::LEASE_NONE);
    }
  }
}

void SessionHost::recall(SessionId holder, InodeId inode, LeaseMode limit) {
  if (leases_.recall(holder, inode, limit, now_)) {
    add_recall(holder, inode);
  }
}

void SessionHost::add_recall(SessionId session, InodeId inode) {
  const LeaseTable::Holder& holder = *leases_.find(session, inode);
  proto::Lowering& lowering = *recalls_[session].add_leases();
  lowering.set_inode(sessions_.at(session).permit.rooting().outward(raw(inode)));
  lowering.set_keep(holder.limit);
  lowering.set_stamp(holder.stamp);
}

void SessionHost::send_recalls() {
  for (const auto& [session, recall] : std::exchange(recalls_, {})) {
    const Session& holder = sessions_.at(session);
    metrics::server().recalls.add(static_cast<std::uint64_t>(recall.leases_size()));
    if (const InodeId first{holder.permit.rooting().inward(recall.leases(0).inode())}; holder.audit) {
      holder.audit.record("lease.recall",
                          {{"leases", recall.leases_size()}, {"path", path_for_audit(first)}});
    }
    send(holder.link, net::make_frame(proto::VERB_RECALL, recall));
  }
}

}  // namespace hither::server
