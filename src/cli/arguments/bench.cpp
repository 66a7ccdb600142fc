#include <sstream>

#include "cli/arguments/values.h"
#include "cli/commands.h"
#include "cli/quantities.h"

namespace hither::cli {
namespace {

Take take_workloads(std::vector<std::string>& into) {
  return [&into](const std::string& value) -> Result<void> {
    std::istringstream names(value + ",");
    for (std::string name; std::getline(names, name, ',');) {
      HITHER_TRY(bench::check_workload(name));
      into.push_back(name);
    }
    return {};
  };
}

void define_bench(CLI::App& app, BenchCommand& command) {
  constexpr std::uint64_t kMostFiles = 10'000'000;
  constexpr std::uint64_t kLargestFile = 1024 * kGiB;
  bench::Options& options = command.options;
  add_value(app, "PATH", "", "A folder on the file system; nothing in it is touched",
            take_text(options.path));
  add_json(app, command.json);
  add_value(app, "--workloads", "NAME,...", "Run only these (all)", take_workloads(options.workloads));
  add_value(app, "--file-size", "SIZE", "The large file (100MiB)",
            [&options](const std::string& value) -> Result<void> {
              HITHER_ASSIGN(options.file_size, parse_size(value));
              if (options.file_size == 0 || options.file_size > kLargestFile) {
                return fail(EINVAL, fmt::format("'{}' is out of range; give a size from 1 to 1TiB", value));
              }
              return {};
            });
  add_value(app, "--files", "N", "Files for stat-storm and the small-file workloads (1000)",
            take_number<std::uint64_t>(1, kMostFiles, options.files));
  add_value(app, "--entries", "N", "Entries for ls-large-dir (10000)",
            take_number<std::uint64_t>(1, kMostFiles, options.entries));
  CLI::Option* mount = add_value(app, "--mount-cmd", "COMMAND", "Mounts PATH again, for cold-warm-cycle",
                                 take_text(options.mount_command));
  mount->needs(add_value(app, "--unmount-cmd", "COMMAND",
                         "Unmounts PATH, and clears any cache that outlasts that",
                         take_text(options.unmount_command))
                   ->needs(mount));
  add_value(app, "--interface", "NAME", "Count only this network interface's bytes (all)",
            take_text(options.interface));
  app.footer(fmt::format("Workloads: {}", fmt::join(bench::workload_names(), ", ")));
}

void define_compare(CLI::App& app, CompareCommand& command) {
  app.footer("");
  add_value(app, "A", "", "The earlier output of 'hither bench PATH --json'", take_text(command.a))
      ->required();
  add_value(app, "B", "", "The later one", take_text(command.b))->required();
  add_value(app, "--threshold-pct", "PERCENT", "Flag a p50 that is more than this much worse in B (5)",
            take_number(0.0, 1e6, command.threshold_pct));
  app.add_flag("--check", command.check, "Exit 1 if anything is flagged");
}

}  // namespace

/// The one command that has both arguments and a command below it.
void add_bench_commands(CLI::App& app, Parsed& parsed) {
  CLI::App& bench = *app.add_subcommand("bench", "Measure any mounted file system");
  const auto command = std::make_shared<BenchCommand>();
  define_bench(bench, *command);
  add_command(bench, parsed, "compare", define_compare, "Compare two runs, as a Markdown table");
  bench.callback([&bench, &parsed, command] {
    if (!bench.get_subcommands().empty()) {
      return;
    }
    if (command->options.path.empty()) {
      throw CLI::RequiredError("PATH");
    }
    parsed.choose(*command);
  });
}

}  // namespace hither::cli
