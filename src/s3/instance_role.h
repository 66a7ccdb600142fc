#pragma once

#include "base/result.h"
#include "s3/environment.h"
#include "s3/keys.h"
#include "s3/patience.h"

namespace hither::s3 {

/// The temporary keys of the machine's role, by version 2 of EC2's metadata service, at
/// AWS_EC2_METADATA_SERVICE_ENDPOINT or else at its usual address. Sends nothing if AWS_EC2_METADATA_DISABLED
/// is true.
Result<Keys> fetch_role_keys(const Environment& environment, const Patience& patience,
                             const CancelFlag* cancel);

}  // namespace hither::s3
