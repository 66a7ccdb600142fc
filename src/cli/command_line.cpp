#include "cli/command_line.h"

#include <algorithm>

#include "cli/arguments/values.h"
#include "cli/commands.h"
#include "cli/syntax.h"
#include "cli/version.h"
#include "net/invitation.h"

namespace hither::cli {
namespace {

void define_commands(CLI::App& app, Parsed& parsed) {
  app.name("hither");
  app.description("A file system on a server far away that feels like a disk in the machine.");
  app.set_version_flag("--version", version_text,
                       "Print the release, protocol and format versions, and exit");
  app.require_subcommand(0, 1);
  add_local_commands(app, parsed);
  add_server_commands(app, parsed);
  add_proxy_command(app, parsed);
  add_mount_commands(app, parsed);
  add_report_commands(app, parsed);
  add_file_commands(app, parsed);
  add_bench_commands(app, parsed);
}

/// Of a URL, only the scheme.
std::string without_secrets(const std::string& word) {
  const std::size_t scheme = word.find("://");
  return printable(scheme == std::string::npos ? word : word.substr(0, scheme) + "://...");
}

/// As in 'hither volume create --help', quoted, for as far as the words were understood.
std::string help_command(const CLI::App& app) {
  std::string words = "hither";
  for (const CLI::App* level = &app; !level->get_subcommands().empty();) {
    level = level->get_subcommands().front();
    words += " " + level->get_name();
  }
  return fmt::format("'{} --help'{}", words,
                     words == "hither restore" ? ", or for a snapshot 'hither snapshot restore'" : "");
}

Parameter parameter_of(const CLI::Option& option) {
  Parameter parameter{.help = option.get_description(),
                      .required = option.get_required(),
                      .repeats = option.get_items_expected_max() > 1};
  for (const std::string& name : option.get_lnames()) {
    parameter.flags.push_back("--" + name);
  }
  for (const std::string& name : option.get_snames()) {
    parameter.flags.push_back("-" + name);
  }
  if (option.get_items_expected_max() > 0) {
    parameter.value = option.get_positional() ? option.get_name() : option.get_type_name();
  }
  return parameter;
}

Syntax syntax_of(const CLI::App& app, const std::string& path) {
  Syntax syntax{
      .names = app.get_aliases(), .path = path, .help = app.get_description(), .notes = app.get_footer()};
  syntax.names.insert(syntax.names.begin(), app.get_name());
  // CLI11 hides what is in no group.
  for (const CLI::Option* option :
       app.get_options([](const auto* one) { return !one->get_group().empty(); })) {
    (option->get_positional() ? syntax.arguments : syntax.options).push_back(parameter_of(*option));
  }
  for (const CLI::App* below :
       app.get_subcommands([](const auto* one) { return !one->get_group().empty(); })) {
    syntax.commands.push_back(syntax_of(*below, path + " " + below->get_name()));
  }
  return syntax;
}

}  // namespace

Syntax program_syntax() {
  Parsed unused;
  CLI::App app;
  define_commands(app, unused);
  return syntax_of(app, app.get_name());
}

Result<Parsed> parse_command_line(std::vector<std::string> words) {
  Parsed parsed;
  CLI::App app;
  define_commands(app, parsed);
  if (!words.empty() && words.front() == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  // CLI11 would take some of these for its own, and split others.
  std::vector<std::string> program;
  if (const auto dashes = std::ranges::find(words, "--"); dashes != words.end() && words.front() == "run") {
    program.assign(dashes + 1, words.end());
    words.erase(dashes, words.end());
  }
  // A shell does not know typographic quotes, and makes a word of each that a space parts from an invitation.
  if (!words.empty() && words.front() == "join") {
    std::erase_if(words, net::Invitation::is_wrapping);
  }
  std::ranges::reverse(words);  // CLI11 takes them from the back.
  try {
    app.parse(words);
  } catch (const CLI::CallForVersion& version) {
    return Parsed{.text = version.what()};
  } catch (const CLI::CallForHelp&) {
    return Parsed{.text = app.help()};
  } catch (const CLI::ValidationError& error) {
    return fail(EINVAL, error.what());
  } catch (const CLI::ExtrasError&) {
    return fail(EINVAL, fmt::format("'{}' is not expected here; see {}",
                                    without_secrets(app.remaining(true).front()), help_command(app)));
  } catch (const CLI::ParseError& error) {
    return fail(EINVAL, fmt::format("{}; see {}", error.what(), help_command(app)));
  }
  if (!parsed.command.has_value()) {
    return fail(EINVAL, fmt::format("a command is missing; see {}", help_command(app)));
  }
  if (auto* command = std::any_cast<RunCommand>(&parsed.command)) {
    if (program.empty() || !command->words.empty()) {
      return fail(EINVAL, "give the command after two dashes, as in 'hither run NAME /work -- ls /work'");
    }
    command->words = std::move(program);
  }
  return parsed;
}

}  // namespace hither::cli
