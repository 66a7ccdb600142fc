#pragma once

#include <map>

#include "server/sessions/lease_table.h"
#include "server/sessions/leased_tree.h"
#include "server/sessions/session.h"

namespace hither::server {

inline constexpr int kMaximumWants = 8;

using Needs = std::map<InodeId, LeaseMode>;

void add_needs(Needs& needs, const Needs& more);

/// The leases that must be free before a request can be granted, as the tree stands now.
Needs needs_of(LeasedTree& tree, const proto::Acquire& request);

/// Grants a request whose `needs` are free, and adds what the session is likely to want next: listings
/// further down, and leases on what they hold. Those extras never disturb another session, nor take what
/// is in `awaited`. The tree may have changed since the needs were found, as an export does by itself.
proto::Grant build_grant(LeasedTree& tree, LeaseTable& leases, Session& session,
                         const proto::Acquire& request, const Needs& needs, const Needs& awaited);

/// The same from a tree of the past, which no other session can be in the way of.
proto::Grant build_past_grant(LeasedTree& past, Session& session, const proto::Acquire& request);

}  // namespace hither::server
