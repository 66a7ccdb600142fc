#include "man_pages.h"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>

#include "cli/version.h"

namespace hither::reference {
namespace {

using cli::Parameter;
using cli::Syntax;

/// On one line, and so that nothing in it is markup and all of it can be pasted into a shell.
std::string escaped(std::string_view text) {
  std::string safe = text.starts_with('.') ? "\\&" : "";
  for (const char letter : text) {
    switch (letter) {
      case '\\':
        safe += "\\e";
        break;
      case '-':
        safe += "\\-";
        break;
      case '\'':
        safe += "\\(aq";
        break;
      default:
        safe += letter == '\n' ? ' ' : letter;
    }
  }
  return safe;
}

std::string bold(std::string_view text) { return "\\fB" + escaped(text) + "\\fR"; }
std::string italic(std::string_view text) { return "\\fI" + escaped(text) + "\\fR"; }

std::string spelling(const Parameter& parameter) {
  std::string text;
  for (const std::string& flag : parameter.flags) {
    text += (text.empty() ? "" : ", ") + bold(flag);
  }
  if (!parameter.value.empty()) {
    text += (text.empty() ? "" : " ") + italic(parameter.value);
  }
  return parameter.repeats ? text + "..." : text;
}

std::string item(const std::string& term, const std::string& help) {
  return fmt::format(".TP\n{}\n{}.\n", term, escaped(help));
}

bool is_help(const Parameter& option) { return option.flags.front() == "--help"; }

/// One that only groups others has no form of its own.
std::string synopsis(const Syntax& command) {
  std::string text;
  if (command.commands.empty() || !command.arguments.empty()) {
    std::string last;
    text = bold(command.path);
    for (const Parameter& argument : command.arguments) {
      if (argument.value == "COMMAND") {
        last = " " + bold("--") + " " + spelling(argument);
      } else {
        text += argument.required ? " " + spelling(argument) : " [" + spelling(argument) + "]";
      }
    }
    bool has_more = false;
    for (const Parameter& option : command.options) {
      text += option.required ? " " + spelling(option) : "";
      has_more = has_more || (!option.required && !is_help(option));
    }
    text += (has_more ? " [" + italic("OPTION") + "...]" : "") + last + "\n.br\n";
  }
  for (const Syntax& below : command.commands) {
    text += synopsis(below);
  }
  return text;
}

std::string description(const Syntax& command) {
  std::string text = escaped(command.help) + ".\n";
  for (std::size_t alias = 1; alias < command.names.size(); ++alias) {
    text += fmt::format("It can also be spelt {}.\n", bold(command.names[alias]));
  }
  if (!command.notes.empty()) {
    text += ".PP\n" + escaped(command.notes) + "\n";
  }
  for (const Parameter& argument : command.arguments) {
    text += item(spelling(argument), argument.help);
  }
  for (const Parameter& option : command.options) {
    text += is_help(option) ? "" : item(spelling(option), option.help);
  }
  for (const Syntax& below : command.commands) {
    text += fmt::format(".SS {}\n{}", escaped(below.path), description(below));
  }
  return text;
}

}  // namespace

std::string command_page(const Syntax& command) {
  const std::string name = "hither-" + command.names.front();
  std::string title = name;
  std::ranges::transform(title, title.begin(), [](unsigned char letter) { return std::toupper(letter); });
  return fmt::format(
      ".TH {} 1 \"\" \"Hither {}\" \"Hither Manual\"\n.nh\n.ad l\n.SH NAME\n{} \\- {}\n.SH SYNOPSIS\n{}"
      ".SH DESCRIPTION\n{}.SH SEE ALSO\n.BR hither (1)\n",
      escaped(title), cli::release(), escaped(name), escaped(command.help), synopsis(command),
      description(command));
}

std::string program_sections(const Syntax& program) {
  std::string text = ".SH COMMANDS\n";
  for (const Syntax& command : program.commands) {
    text += item(bold("hither-" + command.names.front()) + "(1)", command.help);
  }
  text += ".SH OPTIONS\n";
  for (const Parameter& option : program.options) {
    text += item(spelling(option), option.help);
  }
  return text;
}

std::string mount_options(const Syntax& mount) {
  std::string text;
  for (const Parameter& option : mount.options) {
    std::string name = option.flags.front().substr(2);
    std::ranges::replace(name, '-', '_');
    if (!is_help(option) && name != "foreground") {
      text += item(bold(name) + (option.value.empty() ? "" : "=" + italic(option.value)), option.help);
    }
  }
  return text;
}

}  // namespace hither::reference
