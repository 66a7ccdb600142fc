// The coordinator's part in recutting, garbage collection and repair: the steps that change records.

#include <algorithm>

#include "base/log.h"
#include "fs/inode_numbers.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/timeline.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr auto kQuietBeforeRecut = std::chrono::seconds(5);
constexpr std::size_t kMostPendingRecuts = 16;
constexpr std::size_t kStagedRowsInStep = 1024;

}  // namespace

std::optional<Coordinator::RecutJob> Coordinator::take_recut_job() {
  const auto quiet = std::ranges::find_if(
      crumbled_, [this](const auto& one) { return one.second + kQuietBeforeRecut <= now_; });
  if (quiet == crumbled_.end() || recuts_.size() >= kMostPendingRecuts) {
    return std::nullopt;
  }
  RecutJob job{.file = quiet->first.first,
               .rows = tree_.crumbs_in(quiet->first),
               .compression = summary().compression};
  crumbled_.erase(quiet);
  return job.rows.empty() ? std::nullopt : std::optional(std::move(job));
}

void Coordinator::finish_recut(InodeId file, Recut recut) {
  if (index_.add(recut.pack)) {
    recuts_.push_back({.file = file, .recut = std::move(recut)});
  }
}

/// False if it must be tried again later. It is not worth a sleeper's lease.
bool Coordinator::try_swap(const PendingRecut& pending) {
  const auto holders = leases_.holders(pending.file);
  if (holders.empty()) {
    if (tree_.inode(pending.file) != nullptr) {
      // Checks and copies take an inode whose row has not been written again to have the same manifest.
      tree_.edit(pending.file);
      tree_.replace_crumbs(pending.file, pending.recut);
    }
    return true;
  }
  if (std::ranges::any_of(holders, [this](const auto& one) { return sessions_.at(one.session).lapsed(); })) {
    return true;
  }
  recall_from_others(SessionId{}, pending.file);
  return false;
}

/// With no tick, or the horizon would have to pass each such commit with another, and an idle volume would be
/// written to for ever.
void Coordinator::commit_quietly(const std::function<void()>& change) {
  // A failure sticks, and ends the group.
  std::ignore = commit_group();
  change();
  if (records_.has_changes()) {
    std::ignore = index_.commit();
    last_tick_s_ = 0;  // This second's tick may be behind the horizon now.
  }
}

std::vector<kv::Version> Coordinator::yielding_versions(const Session& session) const {
  const proto::Session& record = session.record;
  if (session.shows_past() && session.lapsed() && !record.view_lost()) {
    return {record.view()};
  }
  if (options_.warden->is_revoked(record.client())) {
    return {record.base_versions().begin(), record.base_versions().end()};
  }
  return {};
}

void Coordinator::unpin_below_horizon(Session& session) {
  const auto is_passed = [this](kv::Version version) { return version < volume_.horizon(); };
  if (std::ranges::none_of(yielding_versions(session), is_passed)) {
    return;
  }
  auto& bases = *session.record.mutable_base_versions();
  bases.erase(std::remove_if(bases.begin(), bases.end(), is_passed), bases.end());
  session.record.set_view_lost(session.shows_past());
  save(session);
}

Coordinator::Standing Coordinator::standing() {
  std::ignore = commit_group();  // A failure sticks, and ends the group.
  Standing standing{.epoch = records_.epoch(),
                    .latest = records_.version(),
                    .volume = volume_,
                    .now = time_now(),
                    .pinned = held_versions()};
  for (const auto& [id, session] : sessions_) {
    const auto& bases = session.record.base_versions();
    const std::vector<kv::Version> yielding = yielding_versions(session);
    standing.pinned.insert(standing.pinned.end(), bases.begin(), bases.end());
    standing.yielding.insert(standing.yielding.end(), yielding.begin(), yielding.end());
    standing.absent_sessions += !bases.empty() && yielding.empty() ? 1 : 0;
  }
  std::ranges::sort(standing.pinned);
  std::ranges::sort(standing.yielding);
  chunks_.notes().expect_only_from(connected_clients(), now_);
  return standing;
}

Coordinator::Standing Coordinator::advance_horizon(const Horizon& horizon) {
  commit_quietly([&] {
    if (horizon.version > volume_.horizon()) {
      // This commit shows the same files as the last, so the horizon can take it in.
      volume_.set_horizon(horizon.version == records_.version() ? records_.next_version() : horizon.version);
      const proto::Time now = time_now();
      if (!is_later(volume_.horizon_time(), horizon.time, now)) {
        *volume_.mutable_horizon_time() = horizon.time;
      }
      if (horizon.squeezed) {
        volume_.set_squeezed_at(now.seconds());
      }
      save_volume();
    }
    for (auto& [id, session] : sessions_) {
      unpin_below_horizon(session);
    }
  });
  return standing();
}

void Coordinator::expire_events(kv::Version expired, kv::Version erased) {
  commit_quietly([&] {
    volume_.set_events_expired(std::max(volume_.events_expired(), expired));
    volume_.set_events_erased(std::max(volume_.events_erased(), erased));
    save_volume();
  });
}

void Coordinator::forget(std::span<const std::string> keys) {
  commit_quietly([&] {
    for (const std::string& key : keys) {
      records_.erase(key, Records::Past::kDrop);
    }
  });
}

bool Coordinator::sweep_staged_range(std::uint64_t range) {
  // The clone may have been attached since the collector saw its mark.
  if (is_staging(range) ||
      records_.scan(keys::staged_range(range), keys::staged_range(range + 1), 1).empty()) {
    return false;
  }
  for (const char kind : {'m', 'e', 'h', 'i'}) {
    const std::vector<kv::Row> rows =
        records_.scan(keys::make(kind, raw(fs::first_of_range(range))),
                      keys::make(kind, raw(fs::first_of_range(range + 1))), kStagedRowsInStep);
    for (const kv::Row& row : rows) {
      records_.erase(row.key, Records::Past::kDrop);
      if (kind == 'm') {
        // No version showed these files, so none needs their chunks.
        for (const std::string& digest : chunks_in(records_.parse<proto::Span>(row.bytes))) {
          index_.release(digest, 0);
        }
      }
    }
    if (!rows.empty()) {
      return true;
    }
  }
  records_.erase(keys::staged_range(range), Records::Past::kDrop);
  return false;
}

std::size_t Coordinator::give_up_unlinked_files(std::chrono::seconds absence, bool dry_run) {
  std::size_t count = 0;
  for (const auto& [inode, owner] : tree_.all_pins()) {
    // A server that has been replaced reads the pins of sessions that only its successor knows.
    if (!sessions_.contains(owner)) {
      continue;
    }
    Session& session = sessions_.at(owner);
    const proto::Inode* record = tree_.inode(inode);
    if (!session.lapsed() || session.record.lapsed_at() + absence.count() > time_now().seconds() ||
        record == nullptr || record->links() != 0) {
      continue;
    }
    ++count;
    if (dry_run) {
      continue;
    }
    log::info("giving up the unlinked inode {} of volume {}, which session {:016x} had open", raw(inode),
              options_.name, raw(owner));
    dispossess(session);
    leases_.lower(owner, inode, proto::LEASE_NONE);
    // What the session writes to a file that it knows to be unlinked never needs a conflict copy.
    const auto& bases = session.record.base_versions();
    const auto unlinked = std::ranges::find_if(bases, [this, id = inode](kv::Version version) {
      const auto past = records_.get<proto::Inode>(keys::inode(id), version);
      return past && past->links() == 0;
    });
    tree_.unpin(owner, inode, unlinked == bases.end() ? std::nullopt : std::optional(*unlinked));
  }
  return count;
}

void Coordinator::collect_chunks(std::span<const std::string> queued, const Keeping& keeping,
                                 proto::CollectReport& report) {
  // These commits have passed their check for missing chunks already.
  std::unordered_set<std::string_view> awaited;
  for (const Waiter& waiter : waiters_) {
    if (const auto* batch = std::get_if<proto::Commit>(&waiter.request)) {
      for (const proto::Operation& operation : batch->operations()) {
        for (const proto::Extent& extent : operation.write().extents()) {
          awaited.insert(extent.chunk());
        }
      }
    }
  }
  for (const std::string& key : queued) {
    if (const auto bytes =
            awaited.contains(keys::digest_in_queued(key)) ? std::nullopt : index_.collect(key, keeping)) {
      report.set_chunks(report.chunks() + 1);
      report.set_chunk_bytes(report.chunk_bytes() + *bytes);
    }
  }
}

void Coordinator::repair(const Repairs& repairs) {
  index_.add_to_storage(repairs.stored_bytes, repairs.history_bytes);
  for (const auto& [digest, more] : repairs.references) {
    index_.add_references(digest, more);
  }
  for (const auto& [digest, version] : repairs.needed_at) {
    index_.keep_for(digest, version);
  }
  for (const std::string& digest : repairs.disputes) {
    index_.dismiss_dispute(digest);
  }
  for (const auto& [object, more] : repairs.dead_bytes) {
    index_.add_dead_bytes(object, more);
  }
  for (const auto& [quota, more] : repairs.usage) {
    tree_.quotas().correct(quota, more);
  }
  for (const auto& [file, directory, name] : repairs.names) {
    const proto::Inode* record = tree_.inode(file);
    if (record != nullptr && record->linked() &&
        tree_.child(directory, name).value_or(fs::Child()).inode == file) {
      records_.put_bytes(keys::name(file, directory, name), {}, Records::Past::kKeep);
    } else {
      records_.erase(keys::name(file, directory, name), Records::Past::kKeep);
    }
  }
  for (const Repairs::Inode& wrong : repairs.inodes) {
    if (tree_.inode(wrong.id) == nullptr) {
      continue;
    }
    proto::Inode& record = tree_.edit(wrong.id);
    record.set_links(static_cast<std::uint32_t>(record.links() + wrong.links));
    record.set_entries(record.entries() + static_cast<std::uint64_t>(wrong.entries));
    record.set_allocated(record.allocated() + static_cast<std::uint64_t>(wrong.allocated));
    record.set_snapshots(static_cast<std::uint32_t>(record.snapshots() + wrong.snapshots));
    recall_from_others(SessionId{}, wrong.id);
    recall_from_others(SessionId{}, fs::shelf_of(wrong.id));
    tree_.delete_if_unused(wrong.id);
  }
  // The tree has cached shelves that it made from the wrong counts.
  if (commit_group()) {
    tree_.roll_back();
  }
}

}  // namespace hither::server
