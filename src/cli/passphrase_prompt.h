#pragma once

#include <string_view>

#include "base/result.h"
#include "chunk/secret.h"

namespace hither::cli {

/// What a terminal takes in one line.
inline constexpr std::size_t kLongestPassphrase = 4095;

/// Asks on the terminal, with no echo. ENOTTY if there is none. A signal leaves the terminal as it was.
Result<chunk::Secret> prompt_for_secret(std::string_view question);

}  // namespace hither::cli
