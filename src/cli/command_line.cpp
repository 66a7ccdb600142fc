#include "cli/command_line.h"

#include <algorithm>

#include "cli/arguments/values.h"
#include "cli/commands.h"

namespace hither::cli {
namespace {

void define_commands(CLI::App& app, Parsed& parsed) {
  app.set_version_flag("--version", "hither " HITHER_VERSION, "Print the version and exit");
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

}  // namespace

Result<Parsed> parse_command_line(std::vector<std::string> words) {
  Parsed parsed;
  CLI::App app("A file system on a server far away that feels like a disk in the machine.", "hither");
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
  std::ranges::reverse(words);  // CLI11 takes them from the back.
  try {
    app.parse(words);
  } catch (const CLI::CallForVersion& version) {
    return Parsed{.text = fmt::format("{}\n", version.what())};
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
