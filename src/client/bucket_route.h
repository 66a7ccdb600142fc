#pragma once

#include "client/chunk_route.h"

namespace hither::client {

/// Moves bulk data straight to and from the server's bucket, by requests that the server signs. It asks once
/// whether that is offered, and is closed for good if not. See docs/protocol/sessions.md.
MakeRoute make_bucket_route();

}  // namespace hither::client
