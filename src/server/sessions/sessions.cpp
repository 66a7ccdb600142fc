// The host's sessions: opening, renewing, lapsing, recovering and ending.

#include <algorithm>

#include "base/log.h"
#include "fs/inode_numbers.h"
#include "fs/locks.h"
#include "fs/rules.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/sessions/keys.h"
#include "server/sessions/numbering.h"
#include "server/sessions/session_host.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestLabel = 512;

std::uint32_t to_milliseconds(Duration duration) {
  return static_cast<std::uint32_t>(std::chrono::floor<std::chrono::milliseconds>(duration).count());
}

}  // namespace

Result<void> SessionHost::open_session(const Link& link, const net::Frame& frame) {
  HITHER_ASSIGN(auto request, net::parse<proto::OpenSession>(frame));
  HITHER_TRY(check_pins(request.pins()));
  if (bound_.contains(link.get())) {
    return fail(EPROTO, "it opened a second session");
  }
  HITHER_ASSIGN(Session* const found, find_or_add_session(request, link->peer()));
  Session& session = *found;
  HITHER_TRY(check_view(session));
  HITHER_ASSIGN(Scope scope, scope_for(session, link->peer()));
  hang_up(Link(session.link));
  admit(session, link->peer(), std::move(scope));
  session.permit.rooting().inward(*request.mutable_pins());
  session.link = link;
  session.record.set_client(link->peer().client);
  session.record.set_label(request.label().substr(0, kLongestLabel));
  bound_[link.get()] = session.id;
  name_in_audit(session);
  session.audit.record(request.resume() ? audit::Event("session.resume") : audit::Event("session.open"),
                       {{"address", link->peer().address}, {"label", session.record.label()}});
  if (request.recover() && !std::exchange(session.must_recover, true)) {
    note_base_version(session);
  }
  if (session.must_recover && (!session.recovering_since || session.lapsed())) {
    session.recovering_since = now_;
  }
  session.record.set_lease_time_ms(
      std::max(to_milliseconds(options_.lease_time), session.awaited ? session.record.lease_time_ms() : 0));

  proto::SessionOpened reply;
  reassert_pins(session, request.pins(), reply);
  *reply.mutable_inodes() = session.record.inodes();
  *reply.mutable_applied() = session.record.applied();
  *reply.mutable_conflicts() = session.record.conflicts();
  reply.set_last_batch(session.record.last_batch());
  reply.set_lease_time_ms(to_milliseconds(options_.lease_time));
  reply.set_must_recover(session.must_recover);
  reply.set_view(session.record.view());
  reply.set_view_top(session.shows_past() ? session.permit.rooting().outward(session.record.view_top()) : 0);
  *reply.mutable_vitals() = renew(session);
  save(session);
  send(link, net::make_reply(frame, reply));

  // The last connection may have lost a recall, or its answer.
  for (const auto& [inode, since] : leases_.recalls_of(session.id)) {
    add_recall(session.id, inode);
  }
  send_recalls();
  ask_to_flush(session);
  return {};
}

Result<Session*> SessionHost::find_or_add_session(const proto::OpenSession& request, const net::Peer& peer) {
  const SessionId id = fs::session_with_secret(request.secret());
  if (const auto known = sessions_.find(id); known != sessions_.end()) {
    return &known->second;
  }
  if (records_.get<proto::Session>(keys::ended_session(id))) {
    return fail(ESHUTDOWN, "that session has ended");
  }
  if (request.resume()) {
    return fail(ESRCH, "the server does not know this session, so its data has been replaced; mount again");
  }
  HITHER_ASSIGN(const Scope scope, scope_of({.peer = peer}));
  if (scope.is_limited() && !Reach(tree(), scope).shows(scope.top)) {
    const Error refusal{EACCES, "the server's policy lets this client read nothing; ask its operator"};
    note_denial(audit_of(peer), "deny.session", peer.folder, refusal);
    return fail(refusal);
  }
  HITHER_ASSIGN(const View view, choose_view(request, scope));
  HITHER_ASSIGN(const std::uint64_t range, take_inode_range(volume_));
  Session& session = sessions_[id] = {.id = id};
  session.record.mutable_inodes()->set_begin(raw(fs::first_of_range(range)));
  session.record.mutable_inodes()->set_end(raw(fs::first_of_range(range + 1)));
  session.record.set_view(view.version);
  session.record.set_view_top(raw(view.version == 0 && scope.top != kRootInode ? scope.top : view.top));
  save_volume();
  return &session;
}

void SessionHost::name_in_audit(Session& session) const {
  session.audit = options_.audit.with({{"client", session.record.client()},
                                       {"client_name", session.permit.peer.name},
                                       {"session", fmt::format("{:016x}", raw(session.id))}});
}

void SessionHost::reassert_pins(Session& session, const PinList& pins, proto::SessionOpened& reply) {
  const auto report_lost = [&](InodeId inode) {
    reply.add_lost_locks(session.permit.rooting().outward(raw(inode)));
  };
  std::unordered_set<InodeId> asserted;
  for (proto::Pin pin : pins) {
    const InodeId inode{pin.inode()};
    if (!may_pin(session, inode)) {
      if (!pin.locks().empty()) {
        report_lost(inode);
      }
      continue;
    }
    asserted.insert(inode);
    // Locks taken under an exclusive lease are unknown here, but nobody can have got in their way.
    const bool undisturbed =
        (session.awaited && !session.record.dispossessed()) || tree().inode(inode) == nullptr ||
        (leases_.mode_of(session.id, inode) == proto::LEASE_EXCLUSIVE && !session.regained.contains(inode));
    if (!undisturbed) {
      const auto stored = tree().pins_on(inode)[session.id].locks();
      const auto is_stored = [&](const proto::Lock& lock) {
        return std::ranges::any_of(stored, [&](const proto::Lock& held) { return fs::covers(held, lock); });
      };
      if (!std::ranges::all_of(pin.locks(), is_stored)) {
        report_lost(inode);
        pin.clear_locks();
      }
    }
    if (tree().pin(session.id, pin)) {
      recall_from_others(session.id, inode);
    }
  }
  for (const InodeId inode : tree().pinned_by(session.id)) {
    if (!asserted.contains(inode)) {
      drop_pin(session.id, inode);
    }
  }
}

proto::Vitals SessionHost::renew(Session& session) {
  // While a session owes an answer, only progress buys it more time.
  Instant owed_since = session.recovering_since.value_or(now_);
  for (const auto& [inode, since] : leases_.recalls_of(session.id)) {
    owed_since = std::min(owed_since, session.recovering_since.value_or(since));
  }
  const Instant until = std::max(owed_since, std::min(session.last_progress, now_)) + options_.lease_time;
  session.valid_until = std::max(session.valid_until, until);
  if (session.lapsed() && session.valid_until > now_) {
    session.record.set_lapsed(false);
    std::ignore = check_view(session);  // If it is gone, the session hears so when it reads.
    if (!session.must_recover) {
      session.record.clear_base_versions();
    }
    save(session);
  }
  proto::Vitals vitals;
  vitals.set_valid_ms(to_milliseconds(std::max(until, now_) - now_));
  vitals.set_compression(volume_.compression());
  *vitals.mutable_usage() = usage();
  describe_space(vitals);
  return vitals;
}

void SessionHost::note_progress(const std::string& client, Instant when) {
  for (auto& [id, session] : sessions_) {
    if (session.record.client() == client) {
      session.last_progress = std::max(session.last_progress, when);
    }
  }
}

Result<void> SessionHost::finish_recovery(Session& session, const net::Frame& frame) {
  HITHER_ASSIGN(auto request, net::parse<proto::Recovered>(frame));
  session.permit.rooting().inward(*request.mutable_pins());
  HITHER_TRY(check_pins(request.pins()));
  // Files were opened and locked under the old leases until the client heard that it must recover.
  proto::SessionOpened reply;
  reassert_pins(session, request.pins(), reply);
  leases_.drop_session(session.id);
  session.must_recover = false;
  session.recovering_since.reset();
  session.regained.clear();
  session.permit.lenient_until = {};
  session.permit.former_reach.reset();
  session.permit.former_book.reset();
  session.audit.record("session.recover");
  session.awaited = false;
  session.record.set_lease_time_ms(to_milliseconds(options_.lease_time));
  session.record.clear_dispossessed();
  session.record.clear_budgets();
  session.record.clear_quotas_changed();
  session.flush_answered = session.flush_completed = session.flush_asked;
  session.record.clear_set_aside();
  session.record.clear_lost_change();
  session.record.clear_conflicts();
  session.record.clear_base_versions();
  save(session);
  *reply.mutable_vitals() = renew(session);
  send(session.link, net::make_reply(frame, reply));
  return {};
}

void SessionHost::end_session(Session& session) {
  const SessionId id = session.id;
  session.audit.record("session.end", {{"leases", leases_.count_of(id)}});
  unbind(session);
  leases_.drop_session(id);
  for (const InodeId inode : tree().pinned_by(id)) {
    drop_pin(id, inode);
  }
  records_.erase(keys::session(id), Records::Past::kDrop);
  // A power cut can bring a client's deleted journal back. This tells it that all of that was applied.
  records_.put(keys::ended_session(id), proto::Session(), Records::Past::kDrop);
  sessions_.erase(id);
}

void SessionHost::lapse_silent_sessions() {
  for (auto& [id, session] : sessions_) {
    if (session.lapsed() || now_ <= session.valid_until) {
      continue;
    }
    log::info("session {:016x} of volume {} has gone quiet; others may now take its leases", raw(id),
              options_.name);
    session.audit.record("lease.expire", {{"leases", leases_.count_of(id)}});
    metrics::server().leases_expired.add();
    lapse(session);
  }
}

void SessionHost::lapse(Session& session) {
  session.record.set_lapsed(true);
  session.record.set_lapsed_at(time_now().seconds());
  session.permit.former_book.reset();
  // After a restart its leases are not in the table, so they are as good as taken.
  session.record.set_dispossessed(std::exchange(session.awaited, false) || session.record.dispossessed());
  note_base_version(session);
  // Those who are waiting for its locks have no other reason to ask again.
  for (const InodeId inode : tree().pinned_by(session.id)) {
    if (!tree().pins_on(inode)[session.id].locks().empty()) {
      recall_from_others(session.id, inode);
    }
  }
}

void SessionHost::unbind(Session& session) {
  std::erase_if(waiters_, [&](const Waiter& waiter) { return waiter.session == session.id; });
  recalls_.erase(session.id);
  bound_.erase(session.link.get());
  session.link = nullptr;
}

void SessionHost::save(const Session& session) {
  records_.put(keys::session(session.id), session.record, Records::Past::kDrop);
}

void SessionHost::save_volume() { records_.put(std::string(keys::kVolume), volume_, Records::Past::kKeep); }

}  // namespace hither::server
