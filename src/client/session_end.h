#pragma once

#include "client/core.h"

namespace hither::client {

/// Ends a session that has nothing unsent. If the server cannot be told, the journal stays, so that the next
/// mount tells it.
Result<void> end_session(Core& core, Lock& lock);

}  // namespace hither::client
