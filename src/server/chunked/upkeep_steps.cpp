// The coordinator's part in recutting, garbage collection and repair: the steps that change records.

#include <algorithm>

#include "base/log.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/keys.h"

namespace hither::server {
namespace {

constexpr auto kQuietBeforeRecut = std::chrono::seconds(5);
constexpr std::size_t kMostPendingRecuts = 16;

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
    tree_.replace_crumbs(pending.file, pending.recut);
    return true;
  }
  if (std::ranges::any_of(holders, [this](const auto& one) { return sessions_.at(one.session).lapsed(); })) {
    return true;
  }
  recall_from_others(SessionId{}, pending.file);
  return false;
}

void Coordinator::note_tick() {
  if (const std::int64_t now_s = options_.wall_seconds(); records_.has_changes() && now_s != last_tick_s_) {
    proto::Time time;
    time.set_seconds(last_tick_s_ = now_s);
    records_.put(keys::tick(records_.next_version()), time, Records::Past::kDrop);
  }
}

void Coordinator::forget_ticks(std::span<const std::string> keys) {
  for (const std::string& key : keys) {
    records_.erase(key, Records::Past::kDrop);
  }
  last_tick_s_ = 0;
}

Coordinator::Standing Coordinator::standing() {
  std::ignore = commit_group();  // A failure sticks, and ends the group.
  Standing standing{
      .epoch = records_.epoch(), .latest = records_.version(), .wall_s = options_.wall_seconds()};
  std::set<std::string> connected;
  for (const auto& [id, session] : sessions_) {
    const auto& versions = session.record.base_versions();
    standing.pinned.insert(standing.pinned.end(), versions.begin(), versions.end());
    standing.absent_sessions += versions.empty() ? 0 : 1;
    if (session.link) {
      connected.insert(session.record.client());
    }
  }
  std::ranges::sort(standing.pinned);
  chunks_.notes().expect_only_from(connected, now_);
  return standing;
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
    if (!session.lapsed() || session.record.lapsed_at() + absence.count() > options_.wall_seconds() ||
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

void Coordinator::collect_chunks(std::span<const std::string> queued, const kv::Kept& kept,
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
            awaited.contains(keys::digest_in_queued(key)) ? std::nullopt : index_.collect(key, kept)) {
      report.set_chunks(report.chunks() + 1);
      report.set_chunk_bytes(report.chunk_bytes() + *bytes);
    }
  }
}

void Coordinator::repair(const Repairs& repairs) {
  for (const auto& [digest, more] : repairs.references) {
    index_.add_references(digest, more);
  }
  for (const auto& [object, more] : repairs.dead_bytes) {
    index_.add_dead_bytes(object, more);
  }
  tree_.add_to_usage(repairs.used_bytes, repairs.used_inodes);
  for (const Repairs::Inode& wrong : repairs.inodes) {
    if (tree_.inode(wrong.id) == nullptr) {
      continue;
    }
    proto::Inode& record = tree_.edit(wrong.id);
    record.set_links(static_cast<std::uint32_t>(record.links() + wrong.links));
    record.set_entries(record.entries() + static_cast<std::uint64_t>(wrong.entries));
    record.set_allocated(record.allocated() + static_cast<std::uint64_t>(wrong.allocated));
    recall_from_others(SessionId{}, wrong.id);
    tree_.delete_if_unused(wrong.id);
  }
}

}  // namespace hither::server
