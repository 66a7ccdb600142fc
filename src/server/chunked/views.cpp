// How the coordinator shows the past, and which versions it has promised to keep for that.

#include <algorithm>

#include "net/messages.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/snapshots.h"
#include "server/chunked/timeline.h"
#include "server/sessions/keys.h"

namespace hither::server {

void Coordinator::note_base_version(Session& session) {
  constexpr int kBaseVersionsKept = 16;
  if (session.shows_past()) {
    return;
  }
  // The version must hold this group's changes too. A failure sticks, and ends the group.
  std::ignore = commit_group();
  auto& versions = *session.record.mutable_base_versions();
  if (versions.size() >= kBaseVersionsKept) {
    versions.erase(versions.begin() + kBaseVersionsKept / 2);
  }
  if (versions.empty() || *versions.rbegin() != records_.version()) {
    versions.Add(records_.version());
  }
  save(session);
}

Places Coordinator::make_places() {
  return {tree_, metadata_, chunks_, [this](kv::Version version) { return check_kept(version); }};
}

Result<Coordinator::View> Coordinator::choose_view(const proto::OpenSession& request, const Scope& scope) {
  if (!request.snapshot().empty()) {
    Places places = make_places();
    places.confine(scope);
    HITHER_ASSIGN(const Spot spot, choose_snapshot(places, records_, request.snapshot()));
    return View{.version = spot.version, .top = spot.inode};
  }
  if (!request.has_at()) {
    return View{.top = kNoInode};
  }
  HITHER_TRY(commit_group());
  const proto::Time now = time_now();
  HITHER_TRY(check_time(volume_, request.at(), now));
  HITHER_ASSIGN(const kv::Version version,
                version_at(metadata_, request.at(), now, volume_.horizon(), records_.version()));
  if (scope.top != kRootInode && !records_.get<proto::Inode>(keys::inode(scope.top), version)) {
    return fail(ENOENT, "this client's folder did not exist at that time; give a later one");
  }
  return View{.version = version, .top = scope.top};
}

Result<void> Coordinator::check_view(Session& session) {
  if (session.record.view_lost() && !check_kept(session.record.view())) {
    return fail(ESTALE, "the moment that this mount shows was collected while it was away; unmount it");
  }
  session.record.clear_view_lost();
  return {};
}

Result<void> Coordinator::grant_past(Session& session, const net::Frame& frame,
                                     const proto::Acquire& request) {
  if (request.wants_size() > kMaximumWants) {
    return fail(EPROTO, "it asked for too much at once");
  }
  HITHER_TRY(check_kept(request.version()));
  Past past(metadata_, chunks_, request.version());
  const proto::Grant grant = grant_from_past(past.tree, session, request);
  HITHER_TRY(past.records.health());
  send(session.link, net::make_reply(frame, grant));
  return {};
}

Result<void> Coordinator::check_kept(kv::Version version) {
  if (version <= records_.version() &&
      (version >= volume_.horizon() || std::ranges::binary_search(snapshot_versions(), version) ||
       std::ranges::count(held_versions(), version) != 0)) {
    return {};
  }
  return fail(ESTALE, "that snapshot has been deleted, or that moment is no longer in the volume's history");
}

const std::vector<kv::Version>& Coordinator::snapshot_versions() {
  if (!snapshot_versions_) {
    std::vector<kv::Version> versions;
    for (const FolderSnapshot& one : list_snapshots(records_)) {
      versions.push_back(one.snapshot.version());
    }
    snapshot_versions_ = std::move(versions);
  }
  return *snapshot_versions_;
}

/// By snapshots, by the sessions that show them, and by jobs.
std::vector<kv::Version> Coordinator::held_versions() {
  std::vector<kv::Version> held = snapshot_versions();
  for (const auto& [id, session] : sessions_) {
    if (session.shows_past() && !session.record.view_lost()) {
      held.push_back(session.record.view());
    }
  }
  for (const Errand& errand : errands_) {
    if (const std::shared_ptr<Job> job = errand.job()) {
      held.insert(held.end(), job->versions().begin(), job->versions().end());
    }
  }
  return held;
}

}  // namespace hither::server
