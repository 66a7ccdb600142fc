#include "s3/environment.h"

#include <unistd.h>

#include "s3/text.h"

namespace hither::s3 {

Environment process_environment() {
  Environment environment;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    environment.emplace_back(*entry);
  }
  return environment;
}

std::string variable(const Environment& environment, std::string_view name) {
  std::string_view last;
  for (const std::string& entry : environment) {
    if (const auto [key, value] = split_at(entry, "="); key == name) {
      last = value;
    }
  }
  return std::string(trim(last));
}

}  // namespace hither::s3
