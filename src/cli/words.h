#pragma once

#include <string_view>

#include "hither/volume.h"

/// What text and JSON alike call the SDK's kinds.
namespace hither::cli {

std::string_view word_for(sdk::Kind kind);
std::string_view word_for(sdk::Difference::What what);
std::string_view word_for(sdk::Event::What what);

}  // namespace hither::cli
