#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <set>

#include "audit/recorder.h"
#include "base/clock.h"
#include "base/ids.h"
#include "net/connection.h"
#include "proto/wire.pb.h"
#include "server/access/reach.h"
#include "server/access/rooting.h"
#include "server/access/warden.h"
#include "server/sessions/lease_table.h"

namespace hither::server {

using Link = std::shared_ptr<net::Connection>;

/// A directory whose listing, and leases on whose entries, a session may be given unasked.
struct Visit {
  InodeId directory{};
  proto::LeaseMode mode = proto::LEASE_SHARED;
  std::uint64_t from = 0;  ///< The cookie to start at, if the directory is too big for one page.
};

/// What a session has lately been sent of one past version. It only steers the guesses.
struct PastWalk {
  std::uint64_t version = 0;
  LeaseTable given;
  std::deque<Visit> frontier;
};

/// What a session may do, as the peer that last opened it on this server.
struct Permit {
  net::Peer peer;
  Scope scope;
  std::unique_ptr<Reach> reach;  ///< Null if the scope has no limits.
  bool policy_told = false;

  /// The policy has changed, or a directory has moved, so that its leases promise too much or too little.
  bool outdated = false;

  /// Its unsent work was acknowledged by the former terms, which hold for that work until then.
  Instant lenient_until;
  std::unique_ptr<Reach> former_reach;
  Warden::Book former_book;  ///< Held until it has recovered, if it was connected.

  [[nodiscard]] Rooting rooting() const { return {scope.top}; }
};

/// One mount's standing with a volume. It outlives its connections, and restarts of the server.
struct Session {
  SessionId id{};
  proto::Session record;
  Link link;  ///< Only its newest connection acts for it. May be null.
  Permit permit;
  audit::Recorder audit;  ///< Its events name the session and its client.

  /// Until then the client may be trusting its leases, so none can be taken from it.
  Instant valid_until;

  /// When it last committed or moved chunks. An unanswered recall is tolerated while this advances.
  Instant last_progress;

  /// Its cache and our table disagree. It gets no lease until it has sent its unsent work and dropped all.
  bool must_recover = false;
  std::optional<Instant> recovering_since;
  std::set<InodeId> regained;  ///< Leased for its commits in recovery, so others may have had them meanwhile.

  /// It may hold leases from before this server started, so nobody gets any until it recovers or lapses.
  bool awaited = false;

  /// Where earlier grants ran out of room. A walk that goes on will come to these, the first ones first.
  std::deque<Visit> frontier;
  std::unique_ptr<PastWalk> past_walk;

  // The latest rounds of flushing that it has been asked for, has answered, and has completed.
  std::uint64_t flush_asked = 0;
  std::uint64_t flush_answered = 0;
  std::uint64_t flush_completed = 0;

  [[nodiscard]] bool lapsed() const { return record.lapsed(); }
  [[nodiscard]] bool shows_past() const { return record.view() != 0; }
};

/// A wait for the sessions that may have changes which the server lacks.
struct Barrier {
  std::uint64_t round = 0;
  Instant since;
  std::map<SessionId, bool> sessions;  ///< With whether each may have changes, and not only files to close.
  bool passed = false;
  std::vector<std::string>
      unreachable;  ///< Once it has been passed: those whose changes may still be missing.

  /// A confined client is not told who else uses the volume.
  void name_unreachable(bool to_confined, google::protobuf::RepeatedPtrField<std::string>& names) const {
    for (const std::string& label : unreachable) {
      *names.Add() = to_confined ? "another client" : label;
    }
  }
};

}  // namespace hither::server
