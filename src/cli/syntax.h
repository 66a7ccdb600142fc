#pragma once

#include <string>
#include <vector>

namespace hither::cli {

/// A flag or an argument of a command.
struct Parameter {
  std::vector<std::string> flags;  ///< With their dashes. None for an argument.
  std::string value;               ///< As the help names it: "DIR" or "on|off". Empty if a flag takes none.
  std::string help;
  bool required = false;
  bool repeats = false;
};

/// What the parser accepts for a command, in the order of the help.
struct Syntax {
  std::vector<std::string> names;  ///< Its own, then its aliases.
  std::string path;                ///< As in "hither volume create".
  std::string help;
  std::string notes;
  std::vector<Parameter> arguments;
  std::vector<Parameter> options;
  std::vector<Syntax> commands;
};

/// Of the whole program, from the definitions that parse_command_line() uses.
Syntax program_syntax();

}  // namespace hither::cli
