// The only file that includes CLI11.
#include "cli/command_line.h"

#include <fmt/format.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <charconv>
#include <filesystem>
#include <sstream>

#include "cli/quantities.h"
#include "server/volume_set.h"

namespace hither::cli {
namespace {

using std::chrono::milliseconds;
using Take = std::function<Result<void>(const std::string&)>;

/// A flag whose value `take` checks and stores.
CLI::Option* add_value(CLI::App& app, const std::string& flag, const char* kind, const char* help,
                       Take take) {
  const auto callback = [flag, take = std::move(take)](const std::string& value) {
    if (const Result<void> taken = take(value); !taken) {
      throw CLI::ValidationError(flag, taken.error().describe());
    }
  };
  return app.add_option_function<std::string>(flag, callback, help)->type_name(kind);
}

Take take_text(std::string& into) {
  return [&into](const std::string& value) -> Result<void> {
    into = value;
    return value.empty() ? fail(EINVAL, "it is empty; give it a value") : Result<void>();
  };
}

Take take_name(std::string& into) {
  return [&into](const std::string& value) {
    into = value;
    return net::check_name(value);
  };
}

Take take_size(std::uint64_t& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, parse_size(value));
    return {};
  };
}

Take take_time(milliseconds least, milliseconds most, std::function<void(milliseconds)> store) {
  return [=, store = std::move(store)](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(const milliseconds time, parse_duration(value));
    if (time < least || time > most) {
      return fail(EINVAL, fmt::format("'{}' is out of range; give a time from {} to {}", value,
                                      format_duration(least), format_duration(most)));
    }
    store(time);
    return {};
  };
}

template <typename Number>
Take take_number(Number least, Number most, Number& into) {
  return [=, &into](std::string_view value) -> Result<void> {
    const auto [end, error] = std::from_chars(value.begin(), value.end(), into);
    const bool in_range = into >= least && into <= most;
    if (error != std::errc() || end != value.end() || !in_range) {
      return fail(EINVAL, fmt::format("'{}' will not do; give a number from {} to {}", printable(value),
                                      least, most));
    }
    return {};
  };
}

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

Take take_either(const char* off, const char* on, bool& into) {
  return [=, &into](const std::string& value) -> Result<void> {
    into = value == on;
    if (value != on && value != off) {
      return fail(EINVAL, fmt::format("'{}' is not offered; use {} or {}", printable(value), off, on));
    }
    return {};
  };
}

Take take_objects(server::StoreChoice& stores) {
  return [&stores](const std::string& value) -> Result<void> {
    stores.objects_in_memory = value == "memory";
    std::error_code error;
    const std::string folder = std::filesystem::absolute(value, error).lexically_normal();
    if (error || value.contains("://")) {
      return fail(EINVAL, fmt::format("'{}' is not offered; use a folder or memory", printable(value)));
    }
    stores.objects_folder = stores.objects_in_memory ? "" : folder;
    return {};
  };
}

Take take_compression(chunk::Compression& into) {
  return [&into](const std::string& value) -> Result<void> {
    const std::optional<chunk::Compression> named = chunk::compression_named(value);
    if (!named) {
      return fail(EINVAL,
                  fmt::format("'{}' is not offered; use lz4, zstd, snappy or none", printable(value)));
    }
    into = *named;
    return {};
  };
}

void add_data(CLI::App& app, std::string& into) {
  add_value(app, "--data", "DIR", "The server's folder", take_text(into))->required();
}

void add_json(CLI::App& app, bool& into) { app.add_flag("--json", into, "Print JSON"); }

void define_serve(CLI::App& app, ServeCommand& command) {
  server::ServerOptions& options = command.options;
  options.listen.port = net::kDefaultPort;
  add_data(app, options.data_folder);
  add_value(app, "--listen", "HOST:PORT",
            "Where to listen (127.0.0.1:7400); 0.0.0.0 serves other machines too",
            [&options](const std::string& value) -> Result<void> {
              HITHER_ASSIGN(options.listen, net::parse_address(value));
              return {};
            });
  add_value(app, "--advertise", "HOST:PORT", "The address to put in invitations, if not the one listened on",
            [&options](const std::string& value) -> Result<void> {
              HITHER_ASSIGN(options.advertise, net::parse_address(value, 0));
              return {};
            });
  add_value(app, "--meta", "sqlite|memory", "Where metadata goes (sqlite)",
            take_either("sqlite", "memory", options.stores.metadata_in_memory));
  add_value(app, "--objects", "PATH|memory", "Where file content goes (the server's folder)",
            take_objects(options.stores));
  add_value(app, "--lease-time", "TIME", "How long a silent client may keep others waiting (30s)",
            take_time(milliseconds(100), std::chrono::hours(24),
                      [&options](milliseconds time) { options.lease_time = time; }));
}

void define_invite(CLI::App& app, InviteCommand& command) {
  command.volume = server::kDefaultVolume;
  add_data(app, command.data_folder);
  add_value(app, "--volume", "NAME", "The volume that it opens (default)", take_name(command.volume));
  add_value(app, "--expires", "TIME", "How long it stays usable (24h)",
            take_time(std::chrono::seconds(1), std::chrono::days(365), [&command](milliseconds time) {
              command.lifetime = std::chrono::ceil<std::chrono::seconds>(time);
            }));
}

void define_volume(CLI::App& app, VolumeCommand& command) {
  command.create = app.get_name() == "create";
  add_value(app, "NAME", "", "The volume", take_name(command.name))->required();
  add_data(app, command.data_folder);
  add_value(app, "--compression", "lz4|zstd|snappy|none", "For what is written from now on (lz4)",
            take_compression(command.compression))
      ->required(!command.create);
}

void define_list(CLI::App& app, ListVolumesCommand& command) {
  add_data(app, command.data_folder);
  add_json(app, command.json);
}

void define_collect(CLI::App& app, CollectCommand& command) {
  add_data(app, command.data_folder);
  add_value(
      app, "--grace", "TIME",
      "Keep garbage that is newer than this (1h), and the unlinked files of clients that left within it (7d)",
      take_time({}, std::chrono::days(3650), [&command](milliseconds time) {
        command.grace = std::chrono::ceil<std::chrono::seconds>(time);
      }));
  app.add_flag("--dry-run", command.dry_run, "Say what is due, and change nothing");
  add_json(app, command.json);
}

void define_check(CLI::App& app, CheckCommand& command) {
  add_data(app, command.data_folder);
  app.add_flag("--verify-data", command.options.verify_data, "Also read and hash every chunk");
  app.add_flag("--repair", command.options.repair, "Correct the counts that are wrong");
  add_json(app, command.json);
}

void define_backup(CLI::App& app, BackupCommand& command) {
  add_value(app, "FOLDER", "", "A new or empty folder, for the server to write to", take_text(command.backup))
      ->required();
  add_data(app, command.data_folder);
  add_json(app, command.json);
}

void define_restore(CLI::App& app, RestoreCommand& command) {
  add_value(app, "FOLDER", "", "What 'hither backup' wrote", take_text(command.backup))->required();
  add_value(app, "--data", "DIR", "A new or empty folder, to serve afterwards",
            take_text(command.data_folder))
      ->required();
  add_value(app, "--objects", "PATH", "Where file content goes (the server's folder)",
            take_objects(command.stores));
  add_json(app, command.json);
}

void define_join(CLI::App& app, JoinCommand& command) {
  add_value(app, "INVITATION", "", "The line that 'hither invite' printed", take_text(command.invitation))
      ->required();
  add_value(app, "--name", "NAME", "What to call the volume on this machine", take_name(command.name))
      ->required();
}

void define_mounting(CLI::App& app, MountCommand& command) {
  command.fuse.raw_ids = geteuid() == 0;
  add_value(app, "MOUNTPOINT", "", "The folder to show it at", take_text(command.mount_point))->required();
  app.add_flag("--allow-other", command.fuse.allow_other, "Let other users in, by the files' permissions");
  app.add_flag("--read-only", command.fuse.read_only, "Refuse changes");
  add_value(app, "--cache-size", "SIZE", "The disk cache (2GiB)", take_size(command.client.cache_size));
  add_value(app, "--memory-size", "SIZE", "The memory cache (128MiB)", take_size(command.client.memory_size));
  add_value(app, "--dirty-size", "SIZE", "Writers wait while more than this is unsent (1GiB)",
            take_size(command.client.dirty_size));
  add_value(app, "--fsync", "server|local", "Whose disk fsync waits for (server)",
            take_either("server", "local", command.client.fsync_local));
  add_value(app, "--ids", "map|raw",
            "Map owners to this user, or show them as stored (map, but raw for root)",
            take_either("map", "raw", command.fuse.raw_ids));
}

void define_mount(CLI::App& app, MountCommand& command) {
  add_value(app, "NAME", "", "The name given to 'hither join'", take_name(command.name))->required();
  app.add_flag("--foreground", command.foreground, "Stay in the foreground, and log to standard error");
  define_mounting(app, command);
}

void define_up(CLI::App& app, UpCommand& command) { define_mounting(app, command.mount); }

void define_sync(CLI::App& app, SyncCommand& command) {
  add_value(app, "PATH", "", "A path inside the mount", take_text(command.path))->required();
  add_value(app, "--timeout", "TIME", "Fail after this long (never)",
            take_time(milliseconds(1), std::chrono::days(365),
                      [&command](milliseconds time) { command.timeout = time; }));
}

void define_unmount(CLI::App& app, UnmountCommand& command) {
  app.alias("umount");
  add_value(app, "MOUNTPOINT", "", "Where it is mounted", take_text(command.mount_point))->required();
}

void define_status(CLI::App& app, StatusCommand& command) {
  add_value(app, "PATH", "", "A path inside a mount (all of your mounts)",
            [&command](const std::string& value) { return take_text(command.path.emplace())(value); });
  add_json(app, command.json);
}

void define_warm(CLI::App& app, WarmCommand& command) {
  add_value(app, "PATH", "", "A file or folder inside a mount", take_text(command.path))->required();
  add_json(app, command.json);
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

void define_down(CLI::App& /*app*/, DownCommand& /*command*/) {}

template <typename Kind>
void add_command(CLI::App& parent, Parsed& parsed, const char* name, void (*define)(CLI::App&, Kind&),
                 const char* help) {
  CLI::App& app = *parent.add_subcommand(name, help);
  const auto command = std::make_shared<Kind>();
  define(app, *command);
  app.callback([&parsed, command] { parsed.command = *command; });
}

/// The one command that has both arguments and a command below it.
void add_bench(CLI::App& parent, Parsed& parsed) {
  CLI::App& app = *parent.add_subcommand("bench", "Measure any mounted file system");
  const auto command = std::make_shared<BenchCommand>();
  define_bench(app, *command);
  add_command(app, parsed, "compare", define_compare, "Compare two runs, as a Markdown table");
  app.callback([&app, &parsed, command] {
    if (!app.get_subcommands().empty()) {
      return;
    }
    if (command->options.path.empty()) {
      throw CLI::RequiredError("PATH");
    }
    parsed.command = *command;
  });
}

void define_commands(CLI::App& app, Parsed& parsed) {
  app.set_version_flag("--version", "hither " HITHER_VERSION, "Print the version and exit");
  app.require_subcommand(0, 1);
  add_command(app, parsed, "up", define_up, "Start a private local server and mount it, in the background");
  add_command(app, parsed, "down", define_down, "Unmount and stop what 'hither up' started; the files stay");
  add_command(app, parsed, "serve", define_serve, "Run a server, in the foreground");
  add_command(app, parsed, "invite", define_invite, "Print an invitation that lets one client join");
  CLI::App& volume = *app.add_subcommand("volume", "Make, change or list a server's volumes");
  add_command(volume, parsed, "create", define_volume, "Make a volume");
  add_command(volume, parsed, "set", define_volume, "Change a volume's settings");
  add_command(volume, parsed, "list", define_list, "List the volumes");
  add_command(app, parsed, "gc", define_collect, "Free the space of what has been removed or overwritten");
  add_command(app, parsed, "fsck", define_check, "Check a running server's volumes");
  add_command(app, parsed, "backup", define_backup, "Copy a running server into a folder");
  add_command(app, parsed, "restore", define_restore, "Make a server's folder from a backup");
  add_command(app, parsed, "join", define_join, "Use an invitation to get access to a volume");
  add_command(app, parsed, "mount", define_mount, "Mount a volume that has been joined");
  add_command(app, parsed, "sync", define_sync, "Return when the server holds everything written so far");
  add_command(app, parsed, "unmount", define_unmount, "Sync, then unmount");
  add_command(app, parsed, "status", define_status, "Say whether the server holds all of your work");
  add_command(app, parsed, "warm", define_warm, "Fetch a file or a tree into the cache");
  add_bench(app, parsed);
}

/// As in "hither volume create --help", for as far as the words were understood.
std::string help_command(const CLI::App& app) {
  std::string words = "hither";
  for (const CLI::App* level = &app; !level->get_subcommands().empty();) {
    level = level->get_subcommands().front();
    words += " " + level->get_name();
  }
  return words + " --help";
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
    return fail(EINVAL, fmt::format("'{}' is not expected here; see '{}'",
                                    printable(app.remaining(true).front()), help_command(app)));
  } catch (const CLI::ParseError& error) {
    return fail(EINVAL, fmt::format("{}; see '{}'", error.what(), help_command(app)));
  }
  if (!parsed.command) {
    return fail(EINVAL, fmt::format("a command is missing; see '{}'", help_command(app)));
  }
  return parsed;
}

}  // namespace hither::cli
