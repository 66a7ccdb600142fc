// What the host checks of every batch, and how it acknowledges one.

#include <algorithm>

#include "base/log.h"
#include "fs/range_set.h"
#include "fs/rules.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/sessions/session_host.h"

namespace hither::server {
namespace {

constexpr int kConflictsKept = 100;
constexpr int kMaximumOperations = 16384;
constexpr int kMaximumAppliedRanges = 1'000'000;

Failure out_of_turn() { return fail(ECANCELED, "an earlier batch has not been applied"); }

}  // namespace

void add_conflict(proto::Committed& reply, const proto::Operation& operation, std::string message) {
  proto::Conflict& conflict = *reply.add_conflicts();
  conflict.set_message(std::move(message));
  if (const std::vector<InodeId> inodes = fs::inodes_changed_by(operation); !inodes.empty()) {
    conflict.set_inode(raw(inodes.front()));
  }
  conflict.set_copied(operation.has_write());
}

void add_needs_of(Needs& needs, const proto::Operation& operation) {
  for (const InodeId inode : fs::inodes_changed_by(operation)) {
    needs[inode] = proto::LEASE_EXCLUSIVE;
  }
  for (const proto::Guard& guard : operation.create().guards()) {
    needs[InodeId{guard.inode()}] = proto::LEASE_EXCLUSIVE;
  }
}

Result<proto::Commit> SessionHost::read_batch(const Session& session, const net::Frame& frame) {
  metrics::server().chunk_bytes_received.add(frame.payload.size());
  if (session.link->peer().read_only || session.shows_past()) {
    const Error refusal{EROFS, "this client may only read"};
    note_denial(session.audit, "deny.change", {}, refusal);
    return fail(refusal);
  }
  HITHER_ASSIGN(auto batch, net::parse<proto::Commit>(frame));
  session.permit.rooting().inward(batch);
  HITHER_TRY(check_batch(session, batch));
  return batch;
}

Result<void> SessionHost::check_batch(const Session& session, const proto::Commit& batch) {
  if (batch.operations_size() > kMaximumOperations ||
      session.record.applied_size() + batch.covers_size() > kMaximumAppliedRanges) {
    return fail(EPROTO, "a batch is too large");
  }
  const auto queued = std::ranges::count_if(waiters_, [&](const Waiter& waiter) {
    return waiter.session == session.id && std::holds_alternative<proto::Commit>(waiter.request);
  });
  if (batch.batch() <= session.record.last_batch()) {
    return fail(EALREADY, "that batch has been applied");
  }
  if (batch.batch() != session.record.last_batch() + static_cast<std::uint64_t>(queued) + 1) {
    return out_of_turn();
  }
  const auto is_foreign = [&](const proto::Operation& operation) {
    return operation.has_create() && (operation.create().inode() < session.record.inodes().begin() ||
                                      operation.create().inode() >= session.record.inodes().end());
  };
  return std::ranges::any_of(batch.operations(), is_foreign)
             ? fail(EPROTO, "it used an inode number that is not its to give")
             : Result<void>();
}

Result<void> SessionHost::check_leases(const Session& session, const proto::Commit& batch) {
  std::unordered_set<InodeId> made;
  for (const proto::Operation& operation : batch.operations()) {
    made.insert(InodeId{operation.create().inode()});
    for (const InodeId inode : fs::inodes_changed_by(operation)) {
      if (!made.contains(inode) && leases_.mode_of(session.id, inode) != proto::LEASE_EXCLUSIVE) {
        return fail(ENOLCK, "a change was made without its lease");
      }
    }
  }
  return {};
}

/// The one that was queued before it may have been refused.
bool SessionHost::try_queued_batch(Session& session, Waiter& waiter) {
  if (std::get<proto::Commit>(waiter.request).batch() != session.record.last_batch() + 1) {
    send(session.link, net::make_failure(waiter.frame, out_of_turn().error()));
    return true;
  }
  session.last_progress = now_;  // It is not the one who is late.
  return try_reconcile(session, waiter);
}

void SessionHost::regain(Session& session, const Needs& needs) {
  for (const auto& [inode, mode] : needs) {
    if (leases_.mode_of(session.id, inode) != mode) {
      session.regained.insert(inode);
    }
    leases_.grant(session.id, inode, mode);
  }
}

void SessionHost::record_when_durable(const Session& session, std::vector<ChangeNote> notes) {
  if (!notes.empty()) {
    changes_.emplace_back(session.audit, std::move(notes));
  }
}

void SessionHost::acknowledge(Session& session, const net::Frame& frame, const proto::Commit& batch,
                              proto::Committed reply, std::vector<ChangeNote> notes) {
  for (proto::Conflict& conflict : *reply.mutable_conflicts()) {
    conflict.set_batch(batch.batch());
    session.audit.record("conflict.found", {{"path", path_for_audit(InodeId{conflict.inode()})},
                                            {"message", conflict.message()}});
    metrics::server().conflicts.add();
    conflict.set_inode(session.permit.rooting().outward(conflict.inode()));
    log::warn("conflict in volume {}, session {:016x}: {}", options_.name, raw(session.id),
              conflict.message());
    // The reply may be lost, and the client must still hear of it.
    if (session.record.conflicts_size() < kConflictsKept) {
      *session.record.add_conflicts() = conflict;
    }
  }
  std::uint64_t written = 0;
  for (const proto::Operation& operation : batch.operations()) {
    if (operation.has_rename() || operation.has_remove()) {
      note_move(InodeId{operation.rename().inode()});
      note_move(InodeId{operation.rename().victim().inode() | operation.remove().victim().inode()});
    }
    for (const proto::Extent& extent : operation.write().extents()) {
      written += extent.length();
    }
  }
  metrics::server().changes.add(static_cast<std::uint64_t>(batch.operations_size()));
  metrics::server().bytes_written.add(written);
  record_when_durable(session, std::move(notes));
  fs::RangeSet applied;
  applied.add(session.record.applied());
  applied.add(batch.covers());
  session.record.clear_applied();
  applied.add_to(*session.record.mutable_applied());
  session.record.set_last_batch(batch.batch());
  save(session);
  *reply.mutable_usage() = usage();
  send(session.link, net::make_reply(frame, reply));
}

}  // namespace hither::server
