// How the host keeps each session to its folder and its policy. See docs/access.md.
//
// A session is shown a screened tree, so no grant can hold what it may not read, and each of its operations
// is checked as it is applied. Its leases carry clearances, by which the client refuses a call itself. When
// those stop being true, the session is made to recover, which ends all its leases.

#include <algorithm>

#include "fs/limits.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/access/screened_tree.h"
#include "server/sessions/reconciler.h"
#include "server/sessions/session_host.h"

namespace hither::server {
namespace {

void dress(proto::Grant& grant, Reach& reach, bool with_clearances) {
  for (proto::Lease& lease : *grant.mutable_leases()) {
    if (!lease.has_record()) {
      continue;
    }
    const InodeId inode{lease.inode()};
    reach.choose_name(inode, *lease.mutable_record());
    if (with_clearances) {
      reach.clearance(inode).value_or(fs::Clearance()).fill(*lease.mutable_clearance());
    }
  }
  Rooting{reach.scope().top}.outward(grant);
}

}  // namespace

Asker SessionHost::asker_on(const Link& link) const {
  const auto bound = bound_.find(link.get());
  return {.peer = link->peer(),
          .top = bound == bound_.end() ? kNoInode : sessions_.at(bound->second).permit.scope.top};
}

Result<Scope> SessionHost::scope_of(const Asker& asker) {
  Scope scope{.top = asker.top, .policy = std::make_shared<const fs::Policy>(book_->policy_for(asker.peer))};
  if (scope.top == kNoInode) {
    HITHER_ASSIGN(scope.top, find_top(tree(), asker.peer.folder));
  }
  return scope;
}

/// A session of the present keeps the folder that it began with, since its journal knows that as the root.
Result<Scope> SessionHost::scope_for(const Session& session, const net::Peer& peer) {
  if (session.shows_past()) {
    return scope_of({.peer = peer});
  }
  const InodeId top = std::max(InodeId{session.record.view_top()}, kRootInode);
  const bool is_own = top != kRootInode && session.record.client() == peer.client;
  if (is_confined(peer) && !is_own && find_top(tree(), peer.folder).value_or(kNoInode) != top) {
    const Error refusal{EACCES,
                        "they were made in another folder than this client's; mount with that profile"};
    note_denial(audit_of(peer), "deny.session", peer.folder, refusal);
    return fail(refusal);
  }
  // Work for a folder that has been removed goes to the one that has its path now.
  const bool is_gone =
      is_own && is_confined(peer) && (tree().inode(top) == nullptr || tree().inode(top)->links() == 0);
  return scope_of({.peer = peer, .top = is_gone ? find_top(tree(), peer.folder).value_or(top) : top});
}

void SessionHost::admit(Session& session, const net::Peer& peer, Scope scope) {
  Permit& permit = session.permit;
  const bool is_first = permit.peer.client.empty();
  permit.peer = peer;
  permit.policy_told = false;
  if (!is_first && scope.top == permit.scope.top && *scope.policy == *permit.scope.policy) {
    return;
  }
  permit.scope = std::move(scope);
  permit.reach = make_reach(session);
  permit.lenient_until = {};
  if (leases_.count_of(session.id) != 0 && !std::exchange(session.must_recover, true)) {
    note_base_version(session);
  }
}

std::unique_ptr<Reach> SessionHost::make_reach(const Session& session) {
  const auto is_held = [this, id = session.id](InodeId inode) {
    return leases_.find(id, inode) != nullptr || tree().pins_on(inode).contains(id);
  };
  return session.permit.scope.is_limited() ? std::make_unique<Reach>(tree(), session.permit.scope, is_held)
                                           : nullptr;
}

/// What is out of reach is simply missing from the grant. This only notes it, unless that is everything.
Result<void> SessionHost::check_wants(Session& session, const proto::Acquire& request) {
  Reach* reach = session.permit.reach.get();
  if (reach == nullptr || request.wants_size() > kMaximumWants) {
    return {};
  }
  const Error refusal = fs::check_writable(fs::Access::kNone).error();
  for (const proto::Want& want : request.wants()) {
    if (const InodeId inode{want.inode()}; reach->hides(inode) && request.version() == 0) {
      note_denial(session.audit, "deny.read", path_for_audit(inode), refusal);
    }
  }
  return reach->hides(reach->scope().top) ? fail(refusal) : Result<void>();
}

Needs SessionHost::needs_for(Session& session, const proto::Acquire& request) {
  if (!session.permit.reach) {
    return needs_of(tree(), request);
  }
  ScreenedTree screened(tree(), *session.permit.reach);
  return needs_of(screened, request);
}

proto::Grant SessionHost::grant_for(Session& session, const proto::Acquire& request, const Needs& needs,
                                    const Needs& awaited) {
  Permit& permit = session.permit;
  proto::Grant grant;
  if (!permit.reach) {
    grant = build_grant(tree(), leases_, session, request, needs, awaited);
  } else {
    ScreenedTree screened(tree(), *permit.reach);
    grant = build_grant(screened, leases_, session, request, needs, awaited);
    const bool binds = permit.scope.policy->binds();
    dress(grant, *permit.reach, binds);
    if (binds && !std::exchange(permit.policy_told, true)) {
      permit.scope.policy->fill(*grant.mutable_policy());
    }
  }
  if (session.audit && !grant.leases().empty() && !request.wants().empty()) {
    const proto::Want& first = request.wants(0);
    session.audit.record("lease.grant", {{"leases", grant.leases_size()},
                                         {"path", path_for_audit(InodeId{first.inode()})},
                                         {"exclusive", first.mode() == proto::LEASE_EXCLUSIVE}});
  }
  return grant;
}

proto::Grant SessionHost::grant_from_past(LeasedTree& past, Session& session, const proto::Acquire& request) {
  if (!session.permit.reach) {
    return build_past_grant(past, session, request);
  }
  Reach reach(past, *session.permit.reach);
  ScreenedTree screened(past, reach);
  proto::Grant grant = build_past_grant(screened, session, request);
  dress(grant, reach, false);
  return grant;
}

Result<void> SessionHost::check_permitted(Session& session, const proto::Operation& operation) {
  const Permit& permit = session.permit;
  if (!permit.reach) {
    return {};
  }
  const bool was_allowed =
      now_ < permit.lenient_until && (!permit.former_reach || permit.former_reach->check(operation));
  Result<void> allowed = permit.reach->check(operation);
  if (allowed || was_allowed) {
    return {};
  }
  const ChangeNote note = ChangeNotes(tree(), session.audit).describe(operation);
  session.audit.record("deny.change",
                       {{"operation", note.event.name().substr(note.event.name().find('.') + 1)},
                        {"path", note.path},
                        {"from", note.from},
                        {"reason", allowed.error().message}});
  metrics::server().denials.add();
  return allowed;
}

void SessionHost::confine(Reconciler& reconciler, Session& session) {
  reconciler.confine(session.permit.reach.get(), [this, &session](const proto::Operation& operation) {
    return check_permitted(session, operation);
  });
}

/// A pin may come before the commit that makes its inode.
bool SessionHost::may_pin(Session& session, InodeId inode) {
  const proto::Range& own = session.record.inodes();
  return !session.permit.reach || session.permit.reach->shows(inode) ||
         (tree().inode(inode) == nullptr && raw(inode) >= own.begin() && raw(inode) < own.end());
}

/// A request that wants no reply stands for a call that the client has refused. It is only judged.
Result<void> SessionHost::hear_of_refusal(Session& session, const net::Frame& frame) {
  Reach* reach = session.permit.reach.get();
  if (frame.verb == proto::VERB_COMMIT) {
    HITHER_ASSIGN(auto batch, net::parse<proto::Commit>(frame));
    session.permit.rooting().inward(batch);
    return batch.operations_size() == 1 ? check_permitted(session, batch.operations(0)) : Result<void>();
  }
  HITHER_ASSIGN(const auto request, net::parse<proto::Acquire>(frame));
  if (reach == nullptr || request.wants_size() != 1) {
    return {};
  }
  const InodeId directory{session.permit.rooting().inward(request.wants(0).inode())};
  const std::string name = request.wants(0).name().substr(0, fs::kMaximumNameLength);
  if (const auto above = reach->clearance(directory);
      above && reach->policy().below(*above, name, true).access == fs::Access::kNone) {
    note_denial(session.audit, "deny.read", tree().raw_path_of(directory) + "/" + name,
                fs::check_writable(fs::Access::kNone).error());
  }
  return {};
}

void SessionHost::note_move(InodeId inode) {
  if (inode == kNoInode) {
    return;
  }
  for (auto& [id, session] : sessions_) {
    Permit& permit = session.permit;
    if (!permit.reach) {
      continue;
    }
    permit.outdated = permit.outdated || permit.reach->is_outdated_by(inode);
    if (tree().pins_on(inode).contains(id) && permit.reach->hides(inode)) {
      drop_pin(id, inode);
    }
  }
}

void SessionHost::review_permits() {
  const Warden::Book former = std::exchange(book_, options_.warden->book());
  for (auto& [id, session] : sessions_) {
    const Permit& permit = session.permit;
    const bool has_new_policy = former != book_ && !permit.peer.client.empty() &&
                                book_->policy_for(permit.peer) != *permit.scope.policy;
    if (has_new_policy || permit.outdated) {
      renew_permit(session, former == book_ ? nullptr : former);
    }
  }
}

void SessionHost::renew_permit(Session& session, Warden::Book former_book) {
  Permit& permit = session.permit;
  if (permit.lenient_until == Instant() && leases_.holds_exclusive(session.id)) {
    permit.lenient_until = now_ + options_.lease_time;
    permit.former_reach = std::move(permit.reach);
    if (permit.former_reach) {
      permit.former_reach->freeze();
    }
  }
  permit.scope.policy = std::make_shared<const fs::Policy>(book_->policy_for(permit.peer));
  permit.reach = make_reach(session);
  permit.outdated = false;
  permit.former_book = session.link ? std::move(former_book) : nullptr;
  if (!std::exchange(session.must_recover, true)) {
    note_base_version(session);
  }
  hang_up(Link(session.link));
}

audit::Recorder SessionHost::audit_of(const net::Peer& peer) const {
  return options_.audit.with({{"client", peer.client}, {"client_name", peer.name}});
}

std::string SessionHost::path_for_audit(InodeId inode) {
  return inode == kRootInode ? "/" : tree().raw_path_of(inode);
}

void SessionHost::note_denial(const audit::Recorder& audit, audit::Event event, std::string_view path,
                              const Error& refusal) {
  audit.record(event, {{"path", path}, {"reason", refusal.message}});
  metrics::server().denials.add();
}

}  // namespace hither::server
