#pragma once

#include <string>

#include "cli/syntax.h"

/// The parts of the completion scripts that know the commands. The rest is in templates/.
namespace hither::reference {

/// The arms of a `case` on a command's path.
std::string bash_cases(const cli::Syntax& program);

/// A function for each command, named for its path.
std::string zsh_functions(const cli::Syntax& program);

}  // namespace hither::reference
