#include "completion.h"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <sstream>

namespace hither::reference {
namespace {

using cli::Parameter;
using cli::Syntax;
using Words = std::vector<std::string>;

/// What can be offered for a value, going by how the help names it: words as they are, and in capitals
/// FILES, FOLDERS, PROGRAM, the joined NAMES, and those as PLACES.
Words offers_for(const Parameter& parameter) {
  const bool is_joined = parameter.help.contains("'hither join'");
  Words offers;
  std::istringstream kinds(parameter.value);
  for (std::string kind; std::getline(kinds, kind, '|');) {
    if (kind == "DIR" || kind == "FOLDER" || kind == "MOUNTPOINT") {
      offers.emplace_back("FOLDERS");
    } else if (kind == "FILE" || kind == "LOCAL" || kind.ends_with("PATH") || kind == "A" || kind == "B") {
      offers.emplace_back("FILES");
    } else if (kind == "COMMAND") {
      offers.emplace_back("PROGRAM");
    } else if (is_joined) {
      offers.emplace_back(kind == "NAME" ? "NAMES" : "PLACES");
    } else if (std::ranges::all_of(
                   kind, [](unsigned char one) { return std::islower(one) || std::isdigit(one); })) {
      offers.push_back(kind);
    }
  }
  return offers;
}

/// For a place between single quotes, and with a backslash before each of `special`.
std::string escaped(std::string_view text, std::string_view special = "") {
  std::string safe;
  for (const char letter : text) {
    safe += special.contains(letter) ? "\\" : "";
    safe += letter == '\'' ? std::string("'\\''") : std::string{letter};
  }
  return safe;
}

std::string bash_case(const Syntax& command, const std::string& parent) {
  Words paths;
  Words commands;
  Words flags;
  Words values;
  Words arguments;
  std::string below_cases;
  for (const std::string& name : command.names) {
    paths.push_back(fmt::format("'{}{}'", parent, name));
  }
  for (const Syntax& below : command.commands) {
    commands.insert(commands.end(), below.names.begin(), below.names.end());
    below_cases += bash_case(below, command.path + " ");
  }
  for (const Parameter& option : command.options) {
    flags.insert(flags.end(), option.flags.begin(), option.flags.end());
    for (const std::string& flag : option.value.empty() ? Words() : option.flags) {
      values.push_back(fmt::format("[{}]='{}'", flag, fmt::join(offers_for(option), " ")));
    }
  }
  for (const Parameter& argument : command.arguments) {
    arguments.push_back(fmt::format("'{}'", fmt::join(offers_for(argument), " ")));
  }
  return fmt::format(
      "    {})\n      commands='{}' arguments=({})\n      flags='{}'\n      values=({})\n      ;;\n{}",
      fmt::join(paths, " | "), fmt::join(commands, " "), fmt::join(arguments, " "), fmt::join(flags, " "),
      fmt::join(values, " "), below_cases);
}

/// The message and the action of a specification for _arguments.
std::string zsh_value(const Parameter& parameter) {
  const Words offers = offers_for(parameter);
  return fmt::format(":{}: {}", escaped(parameter.value, ":"),
                     offers.empty() ? "" : fmt::format("_hither_offer {}", fmt::join(offers, " ")));
}

std::string zsh_specifications(const Syntax& command) {
  std::string text;
  for (const Parameter& option : command.options) {
    const bool is_bare = option.value.empty();
    for (const std::string& flag : option.flags) {
      text += fmt::format(" \\\n    '{}{}{}[{}]{}'", option.repeats ? "*" : "", flag, is_bare ? "" : "=",
                          escaped(option.help, "[]\\"), is_bare ? "" : zsh_value(option));
    }
  }
  for (const Parameter& argument : command.arguments) {
    text += argument.value == "COMMAND" ? " \\\n    '*:::COMMAND: _normal'"
                                        : fmt::format(" \\\n    '{}'", zsh_value(argument));
  }
  return text;
}

std::string zsh_name(std::string path) {
  std::ranges::replace(path, ' ', '_');
  return "__" + path;
}

}  // namespace

std::string bash_cases(const Syntax& program) { return bash_case(program, ""); }

std::string zsh_functions(const Syntax& program) {
  std::string commands;
  std::string below_functions;
  for (const Syntax& below : program.commands) {
    for (const std::string& name : below.names) {
      commands += fmt::format("\n    '{}:{}'", name, escaped(below.help));
      if (name != below.names.front()) {
        below_functions +=
            fmt::format("{}_{}() {{ {} }}\n\n", zsh_name(program.path), name, zsh_name(below.path));
      }
    }
    below_functions += zsh_functions(below);
  }
  return fmt::format("{}() {{\n  local -a below=({})\n  _hither_level $0{}\n}}\n\n{}", zsh_name(program.path),
                     commands, zsh_specifications(program), below_functions);
}

}  // namespace hither::reference
