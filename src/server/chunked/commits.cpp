// How the coordinator checks and applies a batch of operations.

#include <fmt/core.h>

#include <algorithm>

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/batch_reads.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/history_reconciler.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

struct Presence {
  std::uint32_t length = 0;  ///< 0 for a missing chunk.
  bool usable = false;       ///< In place of the writer's own copy.
};

/// Only its uploader may rely on an unverified copy.
Presence presence_of(const std::string& digest, const Session& writer, ChunkIndex& index, ChunkNotes& notes) {
  std::optional<proto::ChunkLocation> found = index.find(digest);
  if (!found) {
    return {};
  }
  const proto::ChunkLocation location = notes.amended(digest, *std::move(found));
  return {.length = location.plain_length(),
          .usable = !location.unverified() ||
                    (!location.damaged() && location.uploader() == writer.record.client())};
}

bool lies_within(const proto::Extent& extent, std::uint32_t length) {
  return length != 0 && extent.chunk_length() == length &&
         std::uint64_t{extent.chunk_offset()} + extent.length() <= length;
}

Result<void> check_own_extent(const proto::Extent& extent, const Presence& chunk) {
  if (!chunk.usable) {
    return fail(ENODATA, "the server lacks a chunk that a write refers to");
  }
  return lies_within(extent, chunk.length) ? Result<void>()
                                           : fail(EPROTO, "an extent does not lie within its chunk");
}

/// Adds to `needs` what the batch changes. Returns what it spends, apart from conflict copies, for which no
/// client can have had a budget.
Amounts reconcile(Reconciler& reconciler, Tree& tree, const proto::Commit& batch, proto::Committed& reply,
                  Needs& needs, ChangeNotes& notes) {
  Amounts spent;
  for (const proto::Operation& operation : batch.operations()) {
    add_needs_of(needs, operation);
    ChangeNote note = notes.describe(operation);
    std::optional<std::string> conflict = reconciler.apply(operation);
    for (const auto& [quota, amount] : tree.take_spent()) {
      spent[quota] = spent[quota] + (conflict ? fs::Amount() : amount);
    }
    if (conflict) {
      add_conflict(reply, operation, *std::move(conflict));
    } else {
      notes.keep(std::move(note));
    }
  }
  for (const InodeId inode : tree.changed()) {
    needs[inode] = proto::LEASE_EXCLUSIVE;
  }
  return spent;
}

}  // namespace

Result<void> Coordinator::commit(Session& session, net::Frame& frame) {
  HITHER_ASSIGN(auto batch, read_batch(session, frame));
  HITHER_TRY(check_new_numbers(batch));
  prefetch_for(batch, records_);
  HITHER_TRY(store_carried_chunks(batch, frame.payload));
  proto::Committed reply;
  HITHER_TRY(check_extents(session, batch, reply));
  if (!batch.operations().empty()) {
    session.last_progress = now_;
  }
  if (session.must_recover) {
    frame.payload = std::string();
    return enqueue({.session = session.id,
                    .frame = std::move(frame),
                    .request = std::move(batch),
                    .reply = std::move(reply)});
  }
  HITHER_TRY(check_leases(session, batch));
  ChangeNotes notes(tree_, session.audit);
  HITHER_TRY(apply_batch(session, batch, reply, notes));
  acknowledge(session, frame, batch, std::move(reply), notes.take());
  return {};
}

Result<void> Coordinator::apply_batch(Session& session, const proto::Commit& batch, proto::Committed& reply,
                                      ChangeNotes& notes) {
  const bool has_quotas = tree_.quotas().has_limits();
  const bool may_be_undone = has_quotas || session.permit.reach;
  if (may_be_undone) {
    tree_.begin_attempt(time_now());
  }
  std::vector<InodeId> made;
  for (const proto::Operation& operation : batch.operations()) {
    if (Result<void> permitted = check_permitted(session, operation); !permitted) {
      tree_.undo_attempt();
      return permitted;
    }
    ChangeNote note = notes.describe(operation);
    // The client ran the same rules on the same state, so only a faulty one gets an error here.
    if (const Result<void> applied = tree_.apply(session.id, operation); !applied) {
      add_conflict(reply, operation,
                   fmt::format("the server refused a change: {}", applied.error().describe()));
      continue;
    }
    notes.keep(std::move(note));
    if (operation.has_create()) {
      made.push_back(InodeId{operation.create().inode()});
    }
  }
  if (has_quotas && !spend(session.record, tree_.take_spent(), false)) {
    tree_.undo_attempt();
    return fail(ENOLCK, "a change was made without a budget for it");
  }
  if (may_be_undone) {
    tree_.keep_attempt();
  }
  for (const InodeId inode : made) {
    leases_.grant_at_birth(session.id, inode);
  }
  return {};
}

Result<void> Coordinator::check_new_numbers(const proto::Commit& batch) {
  std::vector<InodeId> made;
  for (const proto::Operation& operation : batch.operations()) {
    if (operation.has_create()) {
      made.push_back(InodeId{operation.create().inode()});
    }
  }
  std::ranges::sort(made);
  tree_.load(made);
  const auto is_free = [&](InodeId inode) { return tree_.inode(inode) == nullptr; };
  if (std::ranges::adjacent_find(made) != made.end() || !std::ranges::all_of(made, is_free)) {
    return fail(EPROTO, "it used an inode number that is not its to give");
  }
  return {};
}

Result<void> Coordinator::store_carried_chunks(const proto::Commit& batch, std::string_view payload) {
  HITHER_ASSIGN(auto carried, chunks_.verify_all(batch.chunks(), payload));
  std::unordered_set<std::string> seen;
  std::erase_if(carried, [&](const VerifiedChunk& chunk) {
    return !seen.insert(chunk.digest).second || index_.has_sound(chunk.digest);
  });
  if (carried.empty()) {
    return {};
  }
  // Nobody else records names, so this thread must not wait for one.
  std::optional<std::string> name = chunks_.names().take({});
  for (; !name; name = chunks_.names().take({})) {
    HITHER_TRY(commit_group());
  }
  HITHER_ASSIGN(const Pack pack, chunks_.pack(carried, std::move(name)));
  return index_.add(pack) ? Result<void>() : fail(EIO, "the volume's store is failing; see the server's log");
}

Result<void> Coordinator::check_extents(const Session& session, proto::Commit& batch,
                                        proto::Committed& reply) {
  std::unordered_map<std::string, Presence> known;
  for (proto::Operation& operation : *batch.mutable_operations()) {
    google::protobuf::RepeatedPtrField<proto::Extent> present;
    for (const proto::Extent& extent : operation.write().extents()) {
      const auto [chunk, is_new] = known.try_emplace(extent.chunk());
      if (is_new) {
        chunk->second = presence_of(extent.chunk(), session, index_, chunks_.notes());
      }
      if (!operation.write().shared()) {
        HITHER_TRY(check_own_extent(extent, chunk->second));
      } else if (lies_within(extent, chunk->second.length)) {
        *present.Add() = extent;
      }
    }
    // Its writer cannot send the chunk, so refusing it would hold up all of that client's work for good.
    if (operation.write().shared() && present.size() != operation.write().extents_size()) {
      operation.mutable_write()->mutable_extents()->Swap(&present);
      add_conflict(reply, operation,
                   fmt::format("{} has a hole where it was copied from a file that the server no longer has",
                               tree_.path_of(InodeId{operation.write().inode()})));
    }
  }
  for (const auto& [digest, presence] : known) {
    chunks_.notes().expect_no_more(digest);
  }
  return {};
}

std::optional<proto::Inode> Coordinator::file_as_seen(Session& session, InodeId file, kv::Version version) {
  std::optional<proto::Inode> record = records_.get<proto::Inode>(keys::inode(file), version);
  if (!record || !session.permit.reach) {
    return record;
  }
  Past past(metadata_, chunks_, version);
  Reach reach(past.tree, *session.permit.reach);
  record = reach.shows(file) ? std::optional(named_within(&reach, file, *record)) : std::nullopt;
  if (const Result<void> health = past.records.health(); !health) {
    records_.set_failure(health.error());
  }
  return record;
}

/// Which inodes a conflict changes is only known by trying. If others hold leases on any, the attempt is
/// rolled back and made again when they are free.
bool Coordinator::try_reconcile(Session& session, Waiter& waiter) {
  const auto& batch = std::get<proto::Commit>(waiter.request);
  Needs& needs = waiter.found_needs;
  while (clear_way(&session, needs, {}) && commit_group()) {
    proto::Session record = session.record;
    proto::Volume volume = volume_;
    proto::Committed reply = waiter.reply;
    const std::size_t known_needs = needs.size();
    HistoryReconciler reconciler(
        tree_, records_, session.id, record, volume,
        [&](InodeId file, kv::Version version) { return file_as_seen(session, file, version); });
    if (!options_.warden->book()->rules.empty()) {
      reconciler.keep_paths();
    }
    confine(reconciler, session);
    ChangeNotes notes(tree_, session.audit);
    const Amounts spent = reconcile(reconciler, tree_, batch, reply, needs, notes);
    const std::optional<Error>& denial = reconciler.denial();
    if (needs.size() > known_needs && !denial) {
      metrics::server().commit_retries.add();
      tree_.roll_back();
      continue;
    }
    if (const Result<void> allowed = denial ? fail(*denial) : spend(record, spent, true); !allowed) {
      tree_.roll_back();
      send(session.link, net::make_failure(waiter.frame, allowed.error()));
      return true;
    }
    regain(session, needs);
    session.record = std::move(record);
    volume_ = std::move(volume);
    save_volume();
    acknowledge(session, waiter.frame, batch, std::move(reply), notes.take());
    return true;
  }
  return false;
}

}  // namespace hither::server
