#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/json.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "cli/words.h"

namespace hither::cli {
namespace {

std::string event_text(const sdk::Event& event) {
  const std::string_view slash = event.kind == sdk::Kind::kFolder ? "/" : "";
  const std::string from = event.from.empty() ? "" : fmt::format("{}{} -> ", printable(event.from), slash);
  return fmt::format("{:10}  {}{}{}\n", word_for(event.what), from, printable(event.path), slash);
}

}  // namespace

Result<void> run(const WatchCommand& command) {
  HITHER_ASSIGN(const Target folder, Target::find(command.path));
  HITHER_ASSIGN(const sdk::Volume volume, folder.connect({.interrupted = [] { return reader_has_gone(); }}));
  sdk::WatchOptions options = command.options;
  options.on_outage = [](const sdk::Error& cause) {
    tell(fmt::format("{}; still trying, and no change is missed",
                     cause.message.substr(0, cause.message.find(';'))));
  };
  HITHER_ASSIGN(sdk::Watch watch, volume.watch(folder.path, std::move(options)));
  HITHER_TRY(
      print(command.json ? ready_json(watch.cursor()) : fmt::format("{:10}  {}\n", "ready", watch.cursor())));
  while (true) {
    const sdk::Result<std::vector<sdk::Event>> events = watch.next();
    if (!events) {
      return events.error().code == EINTR ? Result<void>() : fail(events.error());
    }
    std::string lines;
    for (const sdk::Event& event : *events) {
      lines += command.json ? event_json(event) : event_text(event);
    }
    // A reader that is slow holds this up, and with it the acknowledgement.
    HITHER_TRY(print(lines));
  }
}

}  // namespace hither::cli
