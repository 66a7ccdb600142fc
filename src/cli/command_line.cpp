// The only file that includes CLI11.
#include "cli/command_line.h"

#include <fmt/core.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <filesystem>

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

void define_down(CLI::App& /*app*/, DownCommand& /*command*/) {}

template <typename Kind>
void add_command(CLI::App& parent, Parsed& parsed, const char* name, void (*define)(CLI::App&, Kind&),
                 const char* help) {
  CLI::App& app = *parent.add_subcommand(name, help);
  const auto command = std::make_shared<Kind>();
  define(app, *command);
  app.callback([&parsed, command] { parsed.command = *command; });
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
  add_command(app, parsed, "join", define_join, "Use an invitation to get access to a volume");
  add_command(app, parsed, "mount", define_mount, "Mount a volume that has been joined");
  add_command(app, parsed, "sync", define_sync, "Return when the server holds everything written so far");
  add_command(app, parsed, "unmount", define_unmount, "Sync, then unmount");
  add_command(app, parsed, "status", define_status, "Say whether the server holds all of your work");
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
