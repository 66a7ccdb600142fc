#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "cli/commands.h"

namespace hither::cli {

/// A command to run, or else the help or version to print.
struct Parsed {
  std::optional<Command> command;
  std::string text;
};

/// `words` are those after the program's name. An error is a wrong call.
Result<Parsed> parse_command_line(std::vector<std::string> words);

}  // namespace hither::cli
