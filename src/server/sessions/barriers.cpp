// How the host gets the changes that clients have not sent yet, without taking their leases.

#include <algorithm>

#include "net/messages.h"
#include "server/sessions/session_host.h"

namespace hither::server {

bool SessionHost::may_have_unsent_work(const Session& session) const {
  return !session.shows_past() && (session.must_recover || leases_.holds_exclusive(session.id));
}

/// A file that has been removed takes up room until the last session has said that it has closed it.
Barrier SessionHost::raise_barrier(bool for_room) {
  std::set<SessionId> pinning;
  if (for_room && room_is_limited()) {
    for (const auto& [inode, owner] : tree().all_pins()) {
      pinning.insert(owner);
    }
  }
  Barrier barrier{.round = ++flush_rounds_, .since = now_};
  for (auto& [id, session] : sessions_) {
    if (may_have_unsent_work(session) || (session.link && pinning.contains(id))) {
      barrier.sessions[id] = may_have_unsent_work(session);
      session.flush_asked = barrier.round;
      ask_to_flush(session);
    }
  }
  return barrier;
}

/// Raises the barrier if there is none yet. A session is waited for while it has a lease and makes progress.
bool SessionHost::has_passed(std::optional<Barrier>& barrier, bool for_room) {
  if (!barrier) {
    barrier = raise_barrier(for_room);
  }
  if (barrier->passed) {
    return true;
  }
  std::set<std::string> unreachable;
  for (const auto& [id, has_changes] : barrier->sessions) {
    const auto found = sessions_.find(id);
    if (found == sessions_.end() || found->second.flush_completed >= barrier->round) {
      continue;
    }
    const Session& session = found->second;
    if (session.flush_answered < barrier->round && !session.lapsed() &&
        now_ <= std::max(barrier->since, session.last_progress) + options_.lease_time) {
      return false;
    }
    if (has_changes) {
      unreachable.insert(session.record.label().empty() ? session.record.client() : session.record.label());
    }
  }
  barrier->unreachable.assign(unreachable.begin(), unreachable.end());
  barrier->passed = true;
  return true;
}

void SessionHost::ask_to_flush(const Session& session) {
  if (session.flush_answered < session.flush_asked) {
    proto::Flush flush;
    flush.set_round(session.flush_asked);
    send(session.link, net::make_frame(proto::VERB_FLUSH, flush));
  }
}

Result<void> SessionHost::note_flush(Session& session, const net::Frame& frame) {
  HITHER_ASSIGN(const auto flush, net::parse<proto::Flush>(frame));

  if (flush.round() <= session.flush_asked) {
    session.flush_answered = std::max(session.flush_answered, flush.round());
    session.flush_completed = std::max(session.flush_completed, flush.failed() ? 0 : flush.round());
  }
  return {};
}

}  // namespace hither::server
