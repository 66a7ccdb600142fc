#include "audit/events.h"
#include "cli/arguments/values.h"
#include "cli/moments.h"
#include "cli/report_commands.h"

namespace hither::cli {
namespace {

void add_mount_path(CLI::App& app, std::optional<std::string>& into) {
  add_value(app, "PATH", "", "A path inside a mount (all of your mounts)",
            [&into](const std::string& value) { return take_text(into.emplace())(value); });
}

Take take_count(std::optional<std::uint64_t>& into) {
  constexpr std::uint64_t kMost = 10'000'000;
  return [&into](const std::string& value) {
    return take_number<std::uint64_t>(0, kMost, into.emplace())(value);
  };
}

Take take_moment(std::optional<Moment>& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, parse_moment(value));
    return {};
  };
}

Take take_path_in_volume(std::string& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_TRY(take_text(into)(value));
    into.erase(into.find_last_not_of('/') + 1);
    into.insert(0, into.starts_with('/') ? "" : "/");
    return {};
  };
}

/// Empty if it is good.
std::string fault_of_event(const std::string& event) {
  if (std::ranges::count(audit::kGroups, event.substr(0, event.find('.'))) != 0) {
    return "";
  }
  return fmt::format("'{}' is not an event; use one such as change.create, or a group: {}", printable(event),
                     fmt::join(audit::kGroups, ", "));
}

void define_status(CLI::App& app, StatusCommand& command) {
  add_mount_path(app, command.path);
  add_json(app, command.json);
}

void define_top(CLI::App& app, TopCommand& command) {
  add_mount_path(app, command.path);
  add_value(app, "--interval", "TIME", "How long each sample is (1s)",
            take_time(milliseconds(100), std::chrono::hours(1),
                      [&command](milliseconds time) { command.interval = time; }));
  add_value(app, "-n,--count", "N",
            "How many samples; 0 has no end (0 on a terminal, 1 in a pipe or as JSON)",
            take_count(command.count));
  add_json(app, command.json);
}

void define_doctor(CLI::App& app, DoctorCommand& command) {
  add_value(app, "NAME", "", "The name given to 'hither join' (all of them)", take_name(command.name));
  add_json(app, command.json);
}

void define_audit(CLI::App& app, AuditCommand& command) {
  audit::Filter& filter = command.filter;
  add_data(app, command.data_folder);
  app.add_flag("-f,--follow", command.follow, "Go on with each new event, also across a rotation");
  add_value(app, "-n,--last", "N", "Only the latest N of the events so far", take_count(command.last));
  app.add_option("--event", filter.events, "Only these events or groups, as in deny,change.remove")
      ->type_name("EVENT")
      ->delimiter(',')
      ->check(fault_of_event);
  add_value(app, "--volume", "NAME", "Only this volume", take_text(filter.volume));
  add_value(app, "--client", "CLIENT", "Only this client: its name, or the start of its id",
            take_text(filter.client));
  add_value(app, "--path", "SUBPATH", "Only this path in the volume, and what is below it",
            take_path_in_volume(filter.path));
  add_value(app, "--since", "TIME", "From this time on, as in '2h ago' or '2026-03-01 14:05'",
            take_moment(filter.since));
  add_value(app, "--until", "TIME", "Up to this time", take_moment(filter.until));
  add_json(app, command.json);
}

}  // namespace

void add_report_commands(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "status", define_status, "Say whether the server holds all of your work");
  add_command(app, parsed, "top", define_top, "Show a mount's operations, throughput and cache hits, live");
  add_command(app, parsed, "doctor", define_doctor,
              "Check FUSE, reach, certificate, clock, transport and disk space, and say what to do");
  add_command(app, parsed, "audit", define_audit, "Read, filter and follow a server's audit log");
}

}  // namespace hither::cli
