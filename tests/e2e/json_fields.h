#pragma once

#include <string>

#include "e2e/process.h"

namespace hither::e2e {

/// The value of each field of this name, in order and without its quotes. None may hold a comma or a brace.
inline Words fields_in(const std::string& json, const std::string& name) {
  const std::string key = "\"" + name + "\":";
  Words values;
  for (std::size_t at = json.find(key); at != std::string::npos; at = json.find(key, at)) {
    at += key.size();
    std::erase(values.emplace_back(json.substr(at, json.find_first_of(",}", at) - at)), '"');
  }
  return values;
}

/// The first such value in what the command prints.
inline std::string field_of(const Command& command, const std::string& name) {
  return fields_in(must_run(command), name).at(0);
}

}  // namespace hither::e2e
