#pragma once

#include "client/core.h"

/// The server's policy, applied here so that the call itself fails. The server is told of each refusal, for
/// its audit log. All run under the lock, with the leases in hand.
namespace hither::client {

Result<void> check_allowed(Core& core, const proto::Operation& operation);

/// For a name that the listing lacks: EACCES if the server would have left it out.
Result<void> check_not_hidden(Core& core, InodeId directory, std::string_view name);

/// After the operation has been applied.
void clear_new_inode(Core& core, const proto::Create& create);

}  // namespace hither::client
