// What the operator sees of the host's sessions, and does to them.

#include "proto/cluster.pb.h"
#include "server/sessions/session_host.h"

namespace hither::server {

void SessionHost::list_clients(proto::VolumeReply& reply) {
  std::map<SessionId, std::uint64_t> locked_files;
  for (const auto& [inode, owner] : tree().all_pins()) {
    locked_files[owner] += tree().pins_on(inode)[owner].locks().empty() ? 0 : 1;
  }
  std::map<std::string, proto::AdminReply::Client> clients;
  for (const auto& [link, peer] : greeted_) {
    clients[peer.client].set_address(peer.address);
  }
  for (const auto& [id, session] : sessions_) {
    proto::AdminReply::Session& listed = *clients[session.record.client()].add_sessions();
    listed.set_label(session.record.label());
    listed.set_address(session.link ? session.link->peer().address : "");
    listed.set_leases(leases_.count_of(id));
    listed.set_locked_files(locked_files[id]);
    listed.set_lapsed_unix_s(session.lapsed() ? session.record.lapsed_at() : 0);
  }
  for (auto& [id, client] : clients) {
    (*reply.add_clients() = std::move(client)).set_id(id);
  }
}

/// The record of a session stays, so that work which does come back is applied once.
void SessionHost::release_client(const std::string& client, bool for_good) {
  for (auto& [id, session] : sessions_) {
    if (session.record.client() != client) {
      continue;
    }
    session.audit.record("lease.take", {{"leases", leases_.count_of(id)}, {"by", "operator"}});
    if (!session.lapsed()) {
      lapse(session);
    }
    session.valid_until = {};
    session.must_recover = true;
    session.permit.lenient_until = {};
    session.record.set_dispossessed(true);
    hang_up(Link(session.link));
    leases_.drop_session(id);
    for (const InodeId inode : tree().pinned_by(id)) {
      drop_pin(id, inode);
    }
    if (for_good) {
      session.record.set_view_lost(session.shows_past());
    }
    save(session);
  }
}

}  // namespace hither::server
