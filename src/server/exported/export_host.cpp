#include "server/exported/export_host.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/statvfs.h>

#include "fs/range_set.h"
#include "net/messages.h"

namespace hither::server {
namespace {

constexpr auto kTrimGap = std::chrono::seconds(15);

/// Of the whole file system, since nothing counts what is in the folder.
struct statvfs space_of(const Folder& folder) {
  struct statvfs space{};
  fstatvfs(folder.top().get(), &space);
  return space;
}

}  // namespace

Failure export_has_no(std::string_view what) {
  return fail(ENOTSUP,
              fmt::format("this volume is an exported folder, which has no {}; for that, copy its files "
                          "to a volume that is served without --export",
                          what));
}

Result<std::unique_ptr<ExportHost>> ExportHost::open(const Parts& parts, const VolumeOptions& options,
                                                     Instant now) {
  HITHER_TRY(check_volume_format(parts.metadata, options.name));
  HITHER_ASSIGN(const kv::Epoch epoch, parts.metadata.begin_epoch());
  HITHER_ASSIGN(Trail trail, Trail::open(options.exported.work_folder + "/trail"));
  auto host = std::make_unique<ExportHost>(parts, epoch, std::move(trail), options, now);
  if (!host->load_volume()) {
    host->set_compression(options.compression);
  }
  host->catch_up();
  HITHER_TRY(host->tree_.start());
  host->load_sessions();
  HITHER_TRY(host->commit_group());
  return host;
}

ExportHost::ExportHost(const Parts& parts, kv::Epoch epoch, Trail trail, VolumeOptions options, Instant now)
    : SessionHost(parts.metadata, epoch, std::move(options), now),
      folder_(parts.folder),
      spool_(parts.spool),
      tree_(folder_, records_, volume_, std::move(trail), options_.exported.exclusive),
      next_trim_(now + kTrimGap) {}

Result<void> ExportHost::complete_greeting(const net::Peer& peer, const proto::Greet& request,
                                           proto::Greeting& greeting) {
  if (!peer.proxy_group.empty()) {
    return export_has_no("chunks for a proxy to keep");
  }
  if (!request.knows_exports()) {
    return fail(EPROTONOSUPPORT,
                "this volume is an exported folder, which this client cannot read; upgrade it");
  }
  greeting.set_exported(true);
  greeting.set_write_through(!options_.exported.exclusive);
  return {};
}

proto::Usage ExportHost::usage() {
  const struct statvfs space = space_of(folder_);
  proto::Usage usage;
  usage.set_bytes((space.f_blocks - space.f_bfree) * space.f_frsize);
  usage.set_inodes(space.f_files - space.f_ffree);
  return usage;
}

void ExportHost::describe_space(proto::Vitals& vitals) {
  const struct statvfs space = space_of(folder_);
  vitals.set_free_bytes(space.f_bavail * space.f_frsize);
}

Result<SessionHost::View> ExportHost::choose_view(const proto::OpenSession& request, const Scope& /*scope*/) {
  if (!request.snapshot().empty() || request.has_at()) {
    return export_has_no("snapshots or history");
  }
  return View{.top = kNoInode};
}

Result<void> ExportHost::grant_past(Session& /*session*/, const net::Frame& /*frame*/,
                                    const proto::Acquire& /*request*/) {
  return export_has_no("snapshots or history");
}

bool ExportHost::try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited) {
  const auto& request = std::get<proto::Acquire>(waiter.request);
  // The client may be asking because it has met a change that has not been heard of yet.
  for (const auto& [inode, mode] : needs) {
    std::ignore = tree_.mirror().refresh(inode);
  }
  const Needs present = needs_for(session, request);
  recall_changed();
  if (session.permit.outdated || !clear_way(&session, present, awaited)) {
    return false;
  }
  for (const proto::Want& want : request.wants()) {
    const Result<void> listed = tree_.mirror().check_listed(InodeId{want.inode()});
    if (!listed && want.has_list_from() && present.contains(InodeId{want.inode()})) {
      send(session.link, net::make_failure(waiter.frame, listed.error()));
      return true;
    }
  }
  proto::Grant grant = grant_for(session, request, present, awaited);
  // No quota is ever set, so this is never recalled.
  proto::Budget& budget = *grant.add_budgets();
  budget.set_volume_unlimited(true);
  send(session.link, net::make_reply(waiter.frame, grant));
  return true;
}

void ExportHost::recall_changed() {
  for (const InodeId inode : tree_.mirror().take_changed()) {
    recall_from_others(SessionId{}, inode);
    note_move(inode);
  }
}

Result<void> ExportHost::finish_group() {
  lapse_silent_sessions();
  leases_.forget_old_contention(now_);
  recall_changed();
  serve_waiters();
  recall_changed();
  send_recalls();
  HITHER_TRY(commit_group());
  send_outgoing();
  for (auto& [answer, outcome] : std::exchange(answers_, {})) {
    answer(std::move(outcome));
  }
  if (now_ >= next_trim_) {
    next_trim_ = now_ + kTrimGap;
    tree_.trim([this](InodeId inode) { return !leases_.holders(inode).empty(); });
  }
  return {};
}

Result<void> ExportHost::commit_group() {
  for (const InodeId inode : tree_.take_deleted()) {
    leases_.drop_inode(inode);
  }
  std::map<SessionId, fs::RangeSet> applied;
  tree_.forget_done([&](SessionId id, std::uint64_t operation) {
    const auto session = sessions_.find(id);
    if (session != sessions_.end() && !applied.contains(id)) {
      applied[id].add(session->second.record.applied());
    }
    return session == sessions_.end() || applied[id].contains(operation);
  });
  HITHER_ASSIGN(const bool numbered, tree_.write_out());
  if (numbered) {
    save_volume();
  }
  HITHER_TRY(records_.commit());
  tree_.note_commit();
  return {};
}

/// Ranges are asked for on connections of their own, and by inode number.
bool ExportHost::may_read(const net::Peer& peer, InodeId file) {
  if (options_.warden->sees_everything(peer)) {
    return true;
  }
  const auto shows = [&](const auto& one) {
    const Permit& permit = one.second.permit;
    return permit.peer.client == peer.client && permit.reach && !permit.outdated && permit.reach->shows(file);
  };
  return std::ranges::any_of(sessions_, shows);
}

Result<Descriptor> ExportHost::open_to_read(const net::Peer& peer, InodeId file) {
  Result<FileTable::Located> located = tree_.files().locate(file);
  if (!located) {
    catch_up();  // It may have been moved just now.
    located = tree_.files().locate(file);
  }
  if (!located || located->file.type() != S_IFREG) {
    return fail(located ? ESTALE : located.error().code);
  }
  if (!may_read(peer, file)) {
    const Error refusal = fs::check_writable(fs::Access::kNone).error();
    note_denial(audit_of(peer), "deny.read", path_for_audit(file), refusal);
    return fail(refusal);
  }
  return located->file.open(O_RDONLY);
}

void ExportHost::set_compression(chunk::Compression compression) {
  volume_.set_compression(std::to_underlying(compression));
  save_volume();
}

VolumeSummary ExportHost::summary() {
  return {
      .compression = chunk::compression_numbered(volume_.compression()).value_or(chunk::Compression::kNone),
      .connected_sessions = bound_.size()};
}

}  // namespace hither::server
