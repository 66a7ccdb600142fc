// How the host of an export applies a batch of operations.

#include <fmt/core.h>

#include "fs/rules.h"
#include "net/messages.h"
#include "server/exported/export_host.h"
#include "server/sessions/reconciler.h"

namespace hither::server {
namespace {

/// Often enough that the events of the server's own changes do not fill the kernel's queue.
constexpr int kOperationsPerCatchUp = 512;

/// There is no history, so a conflict copy starts from the file as it is now.
class FolderReconciler final : public Reconciler {
 public:
  FolderReconciler(FolderTree& tree, SessionId session, proto::Session& record, proto::Volume& volume)
      : Reconciler(tree, session, record, volume), tree_(tree) {}

  /// Why the last operation did not apply as it was made, if the folder refused it.
  std::optional<Error> refusal;

 private:
  Result<void> apply_as_made(const proto::Operation& operation) override {
    if (record_.lost_change() && destroys(operation)) {
      refusal = Error{.code = ECANCELED, .message = "it would destroy data, and an earlier one was refused"};
      return fail(fs::kConflict);
    }
    Result<void> applied = tree_.apply(session_, operation);
    if (!applied && applied.error().code != fs::kConflict && applied.error().code != ESTALE &&
        applied.error().code != EEXIST && applied.error().code != ENOENT) {
      refusal = applied.error();
    }
    return applied;
  }

  bool destroys(const proto::Operation& operation) {
    if (!operation.has_write()) {
      return operation.has_remove() ||
             (operation.rename().victim().inode() != 0 && !operation.rename().exchange());
    }
    const proto::Write& write = operation.write();
    const proto::Inode* file = tree_.inode(InodeId{write.inode()});
    const bool is_copy = record_.set_aside().contains(write.inode());
    return file != nullptr && file->size() != 0 && !is_copy &&
           (write.has_size() || write.has_hole() ||
            std::ranges::any_of(write.extents(),
                                [&](const auto& extent) { return extent.offset() < file->size(); }));
  }

  bool takes_names(InodeId directory) override { return tree_.may_add_names(directory); }

  Result<void> copy_base(const proto::Operation& operation, InodeId copy, Place& wanted) override {
    const InodeId original{operation.write().inode()};
    const proto::Inode* present = tree_.inode(original);
    const bool exists = present != nullptr && S_ISREG(present->mode());
    HITHER_TRY(make_empty_copy(operation, exists ? *present : stand_in_for(original), copy, wanted));
    // The session's own bytes are worth keeping even without the rest.
    if (const Result<void> copied = exists ? tree_.copy(original, copy) : Result<void>(); !copied) {
      refusal = Error{.code = copied.error().code,
                      .message = "the copy lacks the rest of the file: " + copied.error().describe()};
    }
    return {};
  }

  FolderTree& tree_;
};

/// Why the rest of a batch cannot be applied now.
std::optional<Error> hindrance_in(const FolderTree& tree, const Reconciler& reconciler) {
  if (const std::optional<Error>& obstacle = tree.obstacle()) {
    return Error{obstacle->code, "the exported folder cannot be changed: " + obstacle->describe()};
  }
  return reconciler.denial();
}

}  // namespace

Result<void> ExportHost::commit(Session& session, net::Frame& frame) {
  HITHER_ASSIGN(auto batch, read_batch(session, frame));
  if (batch.awaited() && batch.operations_size() > 1) {
    return fail(EPROTO, "an awaited batch has more than one operation");
  }
  if (!batch.operations().empty()) {
    session.last_progress = now_;
  }
  if (session.must_recover) {
    return enqueue({.session = session.id, .frame = std::move(frame), .request = std::move(batch)});
  }
  HITHER_TRY(check_leases(session, batch));
  return apply_batch(session, frame, batch);
}

/// Nothing can be rolled back, so it waits only for the inodes that the batch names. The leases on whatever
/// else a conflict changes are recalled afterwards, as for any direct change.
bool ExportHost::try_reconcile(Session& session, Waiter& waiter) {
  const auto& batch = std::get<proto::Commit>(waiter.request);
  Needs& needs = waiter.found_needs;
  for (const proto::Operation& operation : batch.operations()) {
    add_needs_of(needs, operation);
  }
  // What is out of its reach must not be taken from others. The operation that names it will be refused.
  if (const Permit& permit = session.permit; permit.reach) {
    std::erase_if(needs, [&](const auto& need) { return permit.reach->hides(need.first); });
  }
  if (!clear_way(&session, needs, {})) {
    return false;
  }
  regain(session, needs);
  if (const Result<void> applied = apply_batch(session, waiter.frame, batch); !applied) {
    send(session.link, net::make_failure(waiter.frame, applied.error()));
  }
  return true;
}

Result<void> ExportHost::apply_batch(Session& session, const net::Frame& frame, const proto::Commit& batch) {
  HITHER_ASSIGN(Spool::Chunks chunks, Spool::unpack(batch.chunks(), frame.payload));
  for (const proto::Operation& operation : batch.operations()) {
    HITHER_TRY(spool_.gather(operation.write().extents(), chunks, BootClock::now()));
  }
  tree_.begin_batch({.chunks = &chunks, .awaited = batch.awaited()});
  FolderReconciler reconciler(tree_, session.id, session.record, volume_);
  confine(reconciler, session);
  ChangeNotes notes(tree_, session.audit);
  proto::Committed reply;
  for (int index = 0; const proto::Operation& operation : batch.operations()) {
    if (index++ % kOperationsPerCatchUp == 0) {
      catch_up();
    }
    ChangeNote note = notes.describe(operation);
    HITHER_ASSIGN(std::optional<std::string> conflict, apply_once(session, batch, operation, reconciler));
    if (const std::optional<Error> hindrance = hindrance_in(tree_, reconciler)) {
      session.record.mutable_untold()->MergeFrom(reply.conflicts());
      save(session);
      record_when_durable(session, notes.take());
      return fail(*hindrance);
    }
    note_leases_of(session, operation);
    if (const auto refusal = std::exchange(reconciler.refusal, std::nullopt); refusal && conflict) {
      conflict = fmt::format("the exported folder refused a change ({}): {}", refusal->describe(), *conflict);
    }
    if (conflict) {
      const bool adds = operation.has_create() || operation.has_link() || operation.has_write();
      session.record.set_lost_change(session.record.lost_change() || (adds && !tree_.has_applied()));
      add_conflict(reply, operation, *std::move(conflict));
    } else {
      notes.keep(std::move(note));
    }
  }
  reply.mutable_conflicts()->MergeFrom(session.record.untold());
  session.record.clear_untold();
  acknowledge(session, frame, batch, std::move(reply), notes.take());
  return {};
}

/// Returns its conflict, if there is one.
Result<std::optional<std::string>> ExportHost::apply_once(Session& session, const proto::Commit& batch,
                                                          const proto::Operation& operation,
                                                          Reconciler& reconciler) {
  if (tree_.is_done(session.id, operation)) {
    return std::nullopt;
  }
  if (!batch.awaited()) {
    return reconciler.apply(operation);
  }
  HITHER_TRY(check_permitted(session, operation));
  HITHER_TRY(tree_.apply(session.id, operation));
  return std::nullopt;
}

void ExportHost::note_leases_of(Session& session, const proto::Operation& operation) {
  const InodeId made{operation.create().inode()};
  if (operation.has_create() && leases_.holders(made).empty()) {
    leases_.grant_at_birth(session.id, made);
  }
  for (const InodeId inode : tree_.take_touched()) {
    recall_from_others(session.id, inode);
    note_move(inode);
  }
}

}  // namespace hither::server
