#pragma once

#include <string>
#include <string_view>

/// What is recorded of a published file unless its publisher says otherwise.
namespace hither::sdk {

/// USER@HOST.
std::string default_producer();

std::string_view content_type_for(std::string_view path);

}  // namespace hither::sdk
