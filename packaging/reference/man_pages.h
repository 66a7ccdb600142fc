#pragma once

#include <string>

#include "cli/syntax.h"

/// Commands, in the markup of man(7).
namespace hither::reference {

/// The whole page of one command, with the commands below it.
std::string command_page(const cli::Syntax& command);

/// The sections of hither(1) that list the commands and the program's own options.
std::string program_sections(const cli::Syntax& program);

/// The flags of `hither mount`, spelt as options of mount(8).
std::string mount_options(const cli::Syntax& mount);

}  // namespace hither::reference
