#include "cli/arguments/values.h"
#include "cli/report_commands.h"

namespace hither::cli {
namespace {

void define_status(CLI::App& app, StatusCommand& command) {
  add_value(app, "PATH", "", "A path inside a mount (all of your mounts)",
            [&command](const std::string& value) { return take_text(command.path.emplace())(value); });
  add_json(app, command.json);
}

}  // namespace

void add_report_commands(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "status", define_status, "Say whether the server holds all of your work");
}

}  // namespace hither::cli
