#pragma once

#include <memory>

#include "base/clock.h"
#include "base/ids.h"
#include "fs/range_set.h"
#include "net/connection.h"
#include "proto/records.pb.h"

namespace hither::server {

using Link = std::shared_ptr<net::Connection>;

/// One mount's standing with a volume. It outlives its connections, and restarts of the server.
struct Session {
  SessionId id{};
  proto::Session record;
  Link link;  ///< Only its newest connection acts for it. May be null.

  /// Until then the client may be trusting its leases, so none can be taken from it.
  Instant valid_until;

  /// When it last committed or moved chunks. An unanswered recall is tolerated while this advances.
  Instant last_progress;

  /// Its cache and our table disagree. It gets no lease until it has sent its unsent work and dropped all.
  bool must_recover = false;
  std::optional<Instant> recovering_since;

  /// It may hold leases from before this server started, so nobody gets any until it recovers or lapses.
  bool awaited = false;

  [[nodiscard]] bool lapsed() const { return record.lapsed(); }
};

}  // namespace hither::server
