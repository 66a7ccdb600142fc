#include <unistd.h>

#include "cli/arguments/metrics.h"
#include "cli/arguments/values.h"
#include "cli/commands.h"
#include "cli/moments.h"

namespace hither::cli {
namespace {

void define_join(CLI::App& app, JoinCommand& command) {
  add_value(app, "INVITATION", "", "The line that 'hither invite' printed", take_text(command.invitation))
      ->required();
  add_value(app, "--name", "NAME", "What to call the volume on this machine", take_name(command.name))
      ->required();
}

void define_passphrase(CLI::App& app, PassphraseCommand& command) {
  add_value(app, "NAME", "", "The name given to 'hither join'", take_name(command.name))->required();
  add_passphrase(app, command.passphrase_file);
  add_value(app, "--new-passphrase-file", "FILE", "The new one (HITHER_NEW_PASSPHRASE, or a prompt)",
            take_text(command.new_passphrase_file));
}

void define_client(CLI::App& app, MountCommand& command) {
  command.fuse.raw_ids = geteuid() == 0;
  app.add_flag("--read-only", command.fuse.read_only, "Refuse changes");
  add_value(app, "--cache", "leases|none", "With none, every call goes to the server (leases)",
            take_either("leases", "none", command.client.no_cache));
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

void define_mounting(CLI::App& app, MountCommand& command) {
  add_value(app, "MOUNTPOINT", "", "The folder to show it at", take_text(command.mount_point))->required();
  app.add_flag("--allow-other", command.fuse.allow_other, "Let other users in, by the files' permissions");
  define_client(app, command);
  add_metrics(app, command.metrics);
}

void define_connecting(CLI::App& app, MountCommand& command) {
  add_value(app, "NAME", "", "The name given to 'hither join'", take_name(command.name))->required();
  CLI::Option* snapshot = add_value(app, "--snapshot", "[FOLDER/]NAME", "Show this snapshot, read-only",
                                    take_text(command.client.snapshot));
  add_value(app, "--at", "TIME",
            "Show the volume as it was, read-only: '2h ago', 14:05, '2026-03-01 14:05' or RFC 3339",
            [&command](const std::string& value) -> Result<void> {
              HITHER_ASSIGN(command.client.at, parse_moment(value));
              return {};
            })
      ->excludes(snapshot);
  add_passphrase(app, command.passphrase_file);
  add_value(app, "--direct", "on|off", "Move data to and from the server's bucket, where it has one (on)",
            take_switch(command.client.direct));
  add_value(app, "--proxies", "on|off", "Use the volume's proxies (on)", take_switch(command.client.proxies));
  add_value(app, "--transport", "tcp|quic|auto",
            "With auto, QUIC where it gets through (auto, but tcp on a LAN)",
            [&command](const std::string& value) -> Result<void> {
              HITHER_ASSIGN(command.transport, net::parse_transport(value));
              return {};
            });
  add_no_tls(app, command.drops_tls);
}

void define_mount(CLI::App& app, MountCommand& command) {
  define_connecting(app, command);
  app.add_flag("--foreground", command.foreground, "Stay in the foreground, and log to standard error");
  define_mounting(app, command);
}

void define_agent(CLI::App& app, AgentCommand& command) {
  define_connecting(app, command.mount);
  define_client(app, command.mount);
  add_metrics(app, command.mount.metrics);
  add_value(app, "--linger", "TIME", "How long it stays when no program uses it (10m)",
            take_time(std::chrono::seconds(1), std::chrono::days(365),
                      [&command](milliseconds time) { command.linger = time; }));
}

void define_run(CLI::App& app, RunCommand& command) {
  define_connecting(app, command.mount);
  add_value(app, "MOUNTPOINT", "", "Where to show it: a path that does not exist",
            take_text(command.mount.mount_point))
      ->required();
  define_client(app, command.mount);
  app.add_option("COMMAND", command.words, "After --, the program and its arguments")->type_name("");
}

void define_up(CLI::App& app, UpCommand& command) { define_mounting(app, command.mount); }

void define_down(CLI::App& /*app*/, DownCommand& /*command*/) {}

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

void define_warm(CLI::App& app, WarmCommand& command) {
  add_value(app, "PATH", "", "A file or folder inside a mount", take_text(command.path))->required();
  add_json(app, command.json);
}

}  // namespace

void add_local_commands(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "up", define_up, "Start a private local server and mount it, in the background");
  add_command(app, parsed, "down", define_down, "Unmount and stop what 'hither up' started; the files stay");
}

void add_mount_commands(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "join", define_join, "Use an invitation to get access to a volume");
  add_command(app, parsed, "mount", define_mount, "Mount a volume that has been joined");
  add_command(app, parsed, "run", define_run, "Show a volume to one command, with no FUSE and no root");
  add_command(app, parsed, "agent", define_agent, "Start the process that serves the preload library");
  add_command(app, parsed, "passphrase", define_passphrase, "Change an encrypted volume's passphrase");
  add_command(app, parsed, "sync", define_sync, "Return when the server holds everything written so far");
  add_command(app, parsed, "unmount", define_unmount, "Sync, then unmount");
  add_command(app, parsed, "warm", define_warm, "Fetch a file or a tree into the cache");
}

}  // namespace hither::cli
