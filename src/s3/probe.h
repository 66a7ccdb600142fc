#pragma once

#include "base/result.h"
#include "s3/abilities.h"
#include "s3/client.h"

namespace hither::s3 {

/// Lists, writes, reads and deletes below the client's prefix, and finds out what the store enforces. An
/// error is a sentence with the cause and the next step.
Result<Abilities> probe(Client& client);

}  // namespace hither::s3
