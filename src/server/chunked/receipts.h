#pragma once

#include "net/connection.h"
#include "proto/commands.pb.h"
#include "server/sessions/records.h"

/// What lets a command that changes something happen once, however often it is sent with the same request id.
namespace hither::server {

bool changes_volume(const proto::Command& command);

/// The first outcome, if the command has been carried out. EEXIST if its id has been used for another.
Result<std::optional<proto::Outcome>> find_receipt(Records& records, const proto::Command& command);

/// In the commit that carries it out.
void add_receipt(Records& records, const proto::Command& command, const proto::Outcome& outcome,
                 const proto::Time& now);

/// Clients that are confined to different folders do not meet each other's receipts.
void confine_request_id(proto::Command& command, const net::Peer& peer);

}  // namespace hither::server
