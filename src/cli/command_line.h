#pragma once

#include <any>
#include <string>
#include <vector>

#include "base/result.h"

namespace hither::cli {

/// A command to run, or else the help or version to print.
struct Parsed {
  std::string text;  ///< First, or else anything would convert to a Parsed, through `command`.
  std::any command;
  Result<void> (*runner)(const std::any& command) = nullptr;

  template <typename Kind>
  void choose(const Kind& chosen) {
    command = chosen;
    runner = [](const std::any& held) { return run(std::any_cast<const Kind&>(held)); };
  }
};

/// `words` are those after the program's name. An error is a wrong call.
Result<Parsed> parse_command_line(std::vector<std::string> words);

}  // namespace hither::cli
