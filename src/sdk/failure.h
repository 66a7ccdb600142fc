#pragma once

#include "base/result.h"
#include "hither/result.h"

namespace hither {

/// Lets HITHER_TRY and HITHER_ASSIGN take the SDK's results. Any Failure also converts to one.
[[nodiscard]] inline Failure fail(sdk::Error error) { return fail(error.code, std::move(error.message)); }

}  // namespace hither
