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

#include "cli/moments.h"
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

Take take_switch(bool& into) { return take_either("off", "on", into); }

Take take_listen(net::Address& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, net::parse_address(value, into.port));
    return {};
  };
}

Take take_advertised(std::optional<net::Address>& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, net::parse_address(value, 0));
    return {};
  };
}

/// A value that is refused is not repeated, because it may hold a password.
Take take_metadata(server::StoreChoice& stores) {
  return [&stores](const std::string& value) -> Result<void> {
    const bool is_url = value.starts_with("postgresql://") || value.starts_with("postgres://");
    stores.metadata_in_memory = value == "memory";
    stores.postgres_url = is_url ? value : "";
    if (!is_url && value != "memory" && value != "sqlite") {
      return fail(EINVAL, "that is not offered; use sqlite, memory or postgresql://USER@HOST/DATABASE");
    }
    return {};
  };
}

Take take_objects(server::StoreChoice& stores) {
  return [&stores](const std::string& value) -> Result<void> {
    const bool is_bucket = value.starts_with("s3://");
    stores.objects_in_memory = value == "memory";
    stores.s3_url = is_bucket ? value : "";
    std::error_code error;
    const std::string folder = std::filesystem::absolute(value, error).lexically_normal();
    if (error || (value.contains("://") && !is_bucket)) {
      return fail(EINVAL, "that is not offered; use a folder, memory or s3://BUCKET/PREFIX");
    }
    stores.objects_folder = stores.objects_in_memory || is_bucket ? "" : folder;
    return {};
  };
}

Take take_memory_size(std::uint64_t& into) {
  return [&into](const std::string& value) -> Result<void> {
    constexpr std::uint64_t kLeast = 64 * kMiB;  // The server holds back half of that.
    HITHER_ASSIGN(into, parse_size(value));
    return into >= kLeast ? Result<void>() : fail(EINVAL, "that is too little; give 64MiB or more");
  };
}

Take take_compression(std::optional<chunk::Compression>& into) {
  return [&into](const std::string& value) -> Result<void> {
    const std::optional<chunk::Compression> named = chunk::compression_named(value);
    if (!named) {
      return fail(EINVAL,
                  fmt::format("'{}' is not offered; use lz4, zstd, snappy or none", printable(value)));
    }
    into = named;
    return {};
  };
}

Take take_volume_path(VolumePath& into) {
  return [&into](const std::string& value) -> Result<void> {
    HITHER_ASSIGN(into, VolumePath::parse(value));
    return {};
  };
}

Take take_limit(std::optional<QuotaCommand::Limit>& into, Take (*take_amount)(std::uint64_t&)) {
  return [&into, take_amount](const std::string& value) {
    QuotaCommand::Limit& limit = into.emplace();
    return value == "none" || value == "unlimited" ? Result<void>()
                                                   : take_amount(limit.most.emplace())(value);
  };
}

Take take_count(std::uint64_t& into) {
  constexpr std::uint64_t kMost = 1'000'000'000'000'000;
  return take_number<std::uint64_t>(0, kMost, into);
}

Take take_short_text(std::size_t most_bytes, std::string& into) {
  return [most_bytes, &into](const std::string& value) {
    return value.size() <= most_bytes
               ? take_text(into)(value)
               : fail(EINVAL, fmt::format("it is too long; keep it to {} bytes", most_bytes));
  };
}

void add_data(CLI::App& app, std::string& into) {
  add_value(app, "--data", "DIR", "The server's folder", take_text(into))->required();
}

void add_json(CLI::App& app, bool& into) { app.add_flag("--json", into, "Print JSON"); }

void add_stores(CLI::App& app, server::StoreChoice& stores) {
  add_value(app, "--meta", "sqlite|memory|postgresql://...", "Where metadata goes (sqlite)",
            take_metadata(stores));
  add_value(app, "--objects", "PATH|memory|s3://BUCKET/PREFIX",
            "Where file content goes (the server's folder)", take_objects(stores));
  app.add_flag("--instance-role", stores.instance_role, "Take the keys for S3 from this machine's role");
}

void add_passphrase(CLI::App& app, std::string& into) {
  add_value(app, "--passphrase-file", "FILE", "For an encrypted volume (HITHER_PASSPHRASE, or a prompt)",
            take_text(into));
}

void add_no_tls(CLI::App& app, bool& into) {
  app.add_flag("--insecure-no-tls", into,
               "Send files in the clear, on a trusted LAN; both sides must say so");
}

void define_serve(CLI::App& app, ServeCommand& command) {
  server::ServerOptions& options = command.options;
  options.listen.port = net::kDefaultPort;
  add_data(app, options.data_folder);
  add_value(app, "--listen", "HOST:PORT",
            "Where to listen (127.0.0.1:7400); 0.0.0.0 serves other machines too",
            take_listen(options.listen));
  add_value(app, "--advertise", "HOST:PORT", "The address to put in invitations, if not the one listened on",
            take_advertised(options.advertise));
  add_stores(app, options.stores);
  add_value(app, "--memory-size", "SIZE", "The most that --objects memory holds (half of the memory)",
            take_memory_size(options.stores.memory_size));
  add_no_tls(app, options.drops_tls);
  CLI::Option* exported =
      add_value(app, "--export", "FOLDER", "Serve this folder in place, as ordinary files",
                take_text(options.stores.export_folder));
  app.add_flag("--exclusive", options.exclusive,
               "Only Hither writes to that folder, so clients need not wait")
      ->needs(exported);
  add_value(app, "--direct", "on|off", "Let clients move data to and from the bucket themselves (on)",
            take_switch(options.direct));
  add_value(app, "--lease-time", "TIME", "How long a silent client may keep others waiting (30s)",
            take_time(milliseconds(100), std::chrono::hours(24),
                      [&options](milliseconds time) { options.lease_time = time; }));
}

void define_invite(CLI::App& app, InviteCommand& command) {
  command.volume = server::kDefaultVolume;
  add_data(app, command.data_folder);
  add_value(app, "--volume", "NAME", "The volume that it opens (default)", take_name(command.volume));
  add_value(app, "--proxy", "GROUP", "For a proxy of this group, not for a client",
            take_name(command.proxy_group));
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
            take_compression(command.settings.compression));
  if (command.create) {
    app.add_flag("--encrypt", command.settings.encrypt, "Clients encrypt its content, under a passphrase");
  }
  add_value(app, "--retention", "TIME", "How far back 'hither mount --at' and watch cursors reach (24h)",
            take_time({}, std::chrono::days(3650), [&command](milliseconds time) {
              command.settings.retention = std::chrono::ceil<std::chrono::seconds>(time);
            }));
}

void define_move(CLI::App& app, MoveVolumeCommand& command) {
  add_value(app, "NAME", "", "The volume", take_name(command.name))->required();
  add_data(app, command.data_folder);
  add_value(app, "--to", "SERVER",
            "An id or address in 'hither server list' (the one with the fewest volumes)",
            take_text(command.to));
}

void define_servers(CLI::App& app, ListServersCommand& command) {
  add_data(app, command.data_folder);
  add_json(app, command.json);
}

void define_proxy(CLI::App& app, ProxyCommand& command) {
  add_value(app, "--data", "DIR", "The proxy's folder, for its keys and cache",
            take_text(command.data_folder))
      ->required();
  app.add_option("--join", command.invitations,
                 "From 'hither invite --proxy GROUP'; one for each volume, needed once")
      ->type_name("INVITATION");
  add_value(app, "--listen", "HOST:PORT",
            "Where to listen (127.0.0.1:7401); 0.0.0.0 serves other machines too",
            take_listen(command.listen));
  add_value(app, "--advertise", "HOST:PORT", "The address for clients, if not the one listened on",
            take_advertised(command.advertise));
  add_value(app, "--cache-size", "SIZE", "The most that it keeps on disk (10GiB)",
            take_size(command.cache_size));
}

void define_retire(CLI::App& app, RetireCommand& command) {
  add_value(app, "NAME", "", "The volume, or its id in 'hither volume list'", take_text(command.name))
      ->required();
  add_data(app, command.data_folder);
  app.add_flag("--purge", command.purge, "Also delete its files and snapshots, for good");
}

void define_revive(CLI::App& app, ReviveCommand& command) {
  add_value(app, "NAME", "", "The volume, or its id in 'hither volume list'", take_text(command.name))
      ->required();
  add_data(app, command.data_folder);
}

void define_quota(CLI::App& app, QuotaCommand& command) {
  command.set = app.get_name() == "set";
  add_value(app, "VOLUME", "", "The volume, or VOLUME:/FOLDER", take_volume_path(command.folder))->required();
  add_data(app, command.data_folder);
  if (command.set) {
    add_value(app, "--bytes", "SIZE|none", "The most that its files may hold (unchanged)",
              take_limit(command.bytes, take_size));
    add_value(app, "--inodes", "N|none", "The most files, folders and links (unchanged)",
              take_limit(command.inodes, take_count));
  }
  add_json(app, command.json);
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
  add_stores(app, command.stores);
  add_json(app, command.json);
}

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

template <SnapshotCommand::Action kAction>
void define_snapshot(CLI::App& app, SnapshotCommand& command) {
  command.action = kAction;
  add_value(app, "PATH", "", "A folder inside a mount, or NAME:/path", take_text(command.path))->required();
  if (kAction != SnapshotCommand::Action::kList) {
    add_value(app, "SNAPSHOT", "", "The snapshot's name", take_text(command.name))->required();
  }
  if (kAction != SnapshotCommand::Action::kDelete) {
    add_json(app, command.json);
  }
}

void define_clone(CLI::App& app, CloneCommand& command) {
  add_value(app, "PATH", "", "A file or folder inside a mount or a snapshot, or NAME:/path",
            take_text(command.path))
      ->required();
  add_value(app, "NEW_PATH", "", "A name that is free, in the same volume", take_text(command.new_path))
      ->required();
  add_json(app, command.json);
}

void define_watch(CLI::App& app, WatchCommand& command) {
  constexpr std::uint32_t kLargestWindow = 4096;
  add_value(app, "PATH", "", "A folder inside a mount, or NAME:/path", take_text(command.path))->required();
  add_value(app, "--from", "CURSOR", "Go on after the event that had this cursor (now)",
            take_text(command.options.from));
  add_value(app, "--window", "N", "The most events to fetch before they have been printed (1024)",
            take_number<std::uint32_t>(1, kLargestWindow, command.options.window));
  app.add_flag("--json", command.json, "Print an object a line, each with its cursor");
}

Failure not_a_place(const std::string& text) {
  return fail(
      EINVAL,
      fmt::format("'{}' is not NAME:/path, and this command takes no path in a mount; write it with the "
                  "name given to 'hither join'",
                  printable(text)));
}

void add_place(CLI::App& app, VolumePath& into) {
  add_value(app, "PLACE", "", "NAME:/path, with the name given to 'hither join'",
            [&into](const std::string& value) {
              return take_volume_path(into)(value) ? Result<void>() : not_a_place(value);
            })
      ->required();
}

void define_ls(CLI::App& app, ListCommand& command) {
  add_place(app, command.place);
  app.add_flag("-l,--long", command.details, "With mode, size and time");
  app.add_flag("-R,-r,--recursive", command.recursive, "Everything below it");
  add_json(app, command.json);
}

void define_stat(CLI::App& app, StatCommand& command) {
  add_place(app, command.place);
  add_json(app, command.json);
}

void add_copying(CLI::App& app, bool& json) {
  app.add_flag("-r,-R,--recursive")->description("Not needed: a folder is always copied with all below it");
  add_json(app, json);
  app.footer(
      "A file goes into a destination that is a folder. A folder is copied as the destination, or into it "
      "if\n"
      "only the destination ends with a slash.");
}

void define_get(CLI::App& app, GetCommand& command) {
  add_place(app, command.from);
  add_value(app, "LOCAL", "", "Where to copy it, or - for standard output (the current folder)",
            take_text(command.to));
  add_passphrase(app, command.passphrase_file);
  add_copying(app, command.json);
}

void define_put(CLI::App& app, PutCommand& command) {
  constexpr std::size_t kLongestRequestId = 240;  // Leaves room to number the parts of a large tree.
  add_value(app, "LOCAL", "", "A file or folder, or - for standard input", take_text(command.from))
      ->required();
  add_value(app, "PLACE", "", "NAME:/path, with the name given to 'hither join'",
            [&command](const std::string& value) {
              // The two may come in either order.
              const bool swapped = VolumePath::resembles(command.from) && !VolumePath::resembles(value);
              const std::string place = swapped ? std::exchange(command.from, value) : value;
              return VolumePath::resembles(place) ? take_volume_path(command.to)(place) : not_a_place(place);
            })
      ->required();
  CLI::Option* if_absent = app.add_flag("--if-absent", command.like.if_absent, "Fail if the name is taken");
  add_value(app, "--if-generation", "GENERATION",
            "Fail unless the file still has the generation that 'hither stat' showed",
            take_text(command.like.if_generation))
      ->excludes(if_absent);
  add_value(app, "--request-id", "ID", "Publish once, however often this is run within 7 days",
            take_short_text(kLongestRequestId, command.request_id));
  add_value(app, "--producer", "TEXT", "Who made it (USER@HOST)",
            take_short_text(kKiB, command.like.producer));
  add_value(app, "--content-type", "TYPE", "Its media type (by the name's extension)",
            take_short_text(kKiB, command.like.content_type));
  add_passphrase(app, command.passphrase_file);
  add_copying(app, command.json);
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

/// What is wrong with arguments that are each right by themselves, or null.
template <typename Kind>
const char* fault_in(const Kind& /*command*/) {
  return nullptr;
}

const char* fault_in(const VolumeCommand& command) {
  return command.create || command.settings.compression || command.settings.retention
             ? nullptr
             : "there is nothing to set; give --compression or --retention";
}

const char* fault_in(const QuotaCommand& command) {
  return !command.set || command.bytes || command.inodes
             ? nullptr
             : "there is nothing to set; give --bytes or --inodes";
}

const char* fault_in(const GetCommand& command) {
  return command.json && command.to == kStandardStream
             ? "the file and --json would share standard output; leave one out"
             : nullptr;
}

template <typename Kind>
void add_command(CLI::App& parent, Parsed& parsed, const char* name, void (*define)(CLI::App&, Kind&),
                 const char* help) {
  CLI::App& app = *parent.add_subcommand(name, help);
  const auto command = std::make_shared<Kind>();
  define(app, *command);
  app.callback([&parsed, command] {
    if (const char* fault = fault_in(*command)) {
      throw CLI::ValidationError(fault);
    }
    parsed.command = *command;
  });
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

void add_snapshot(CLI::App& parent, Parsed& parsed) {
  using enum SnapshotCommand::Action;
  CLI::App& app =
      *parent.add_subcommand("snapshot", "Keep a folder as it is now, compare with that, or go back");
  add_command(app, parsed, "create", define_snapshot<kCreate>,
              "Make one, to be read at PATH/.snapshots/SNAPSHOT");
  add_command(app, parsed, "list", define_snapshot<kList>, "List a folder's snapshots, the oldest first");
  add_command(app, parsed, "diff", define_snapshot<kDiff>, "List what has changed since one");
  add_command(app, parsed, "restore", define_snapshot<kRestore>,
              "Put the folder back as it was, at once for all clients");
  add_command(app, parsed, "delete", define_snapshot<kDelete>, "Delete one");
}

void define_commands(CLI::App& app, Parsed& parsed) {
  app.set_version_flag("--version", "hither " HITHER_VERSION, "Print the version and exit");
  app.require_subcommand(0, 1);
  add_command(app, parsed, "up", define_up, "Start a private local server and mount it, in the background");
  add_command(app, parsed, "down", define_down, "Unmount and stop what 'hither up' started; the files stay");
  add_command(app, parsed, "serve", define_serve, "Run a server, in the foreground");
  add_command(app, parsed, "invite", define_invite, "Print an invitation that lets one client join");
  CLI::App& volume = *app.add_subcommand("volume", "Make, change, list or retire a server's volumes");
  add_command(volume, parsed, "create", define_volume, "Make a volume");
  add_command(volume, parsed, "set", define_volume, "Change a volume's settings");
  add_command(volume, parsed, "list", define_list, "List the volumes, and where their space has gone");
  add_command(volume, parsed, "retire", define_retire,
              "End a volume's mounts and watches, and keep its files");
  add_command(volume, parsed, "revive", define_revive, "Bring a retired volume back");
  add_command(volume, parsed, "move", define_move, "Hand a volume to another server of the cluster");
  CLI::App& servers = *app.add_subcommand("server", "See the servers of a cluster");
  add_command(servers, parsed, "list", define_servers, "List them, with the volumes that each holds");
  add_command(app, parsed, "proxy", define_proxy,
              "Run a cache of chunks near the clients, in the foreground");
  CLI::App& quota = *app.add_subcommand("quota", "Limit the bytes and inodes of a volume or a folder");
  add_command(quota, parsed, "set", define_quota, "Set or lift limits");
  add_command(quota, parsed, "get", define_quota, "Show the quotas that it is under, the nearest first");
  add_command(app, parsed, "gc", define_collect, "Free the space of what has been removed or overwritten");
  add_command(app, parsed, "fsck", define_check, "Check a running server's volumes");
  add_command(app, parsed, "backup", define_backup, "Copy a running server into a folder");
  add_command(app, parsed, "restore", define_restore, "Make a server's folder from a backup");
  add_command(app, parsed, "join", define_join, "Use an invitation to get access to a volume");
  add_command(app, parsed, "mount", define_mount, "Mount a volume that has been joined");
  add_command(app, parsed, "run", define_run, "Show a volume to one command, with no FUSE and no root");
  add_command(app, parsed, "agent", define_agent, "Start the process that serves the preload library");
  add_command(app, parsed, "passphrase", define_passphrase, "Change an encrypted volume's passphrase");
  add_command(app, parsed, "sync", define_sync, "Return when the server holds everything written so far");
  add_command(app, parsed, "unmount", define_unmount, "Sync, then unmount");
  add_command(app, parsed, "status", define_status, "Say whether the server holds all of your work");
  add_command(app, parsed, "warm", define_warm, "Fetch a file or a tree into the cache");
  add_snapshot(app, parsed);
  add_command(app, parsed, "clone", define_clone, "Make a writable copy of a file or tree, moving no data");
  add_command(app, parsed, "watch", define_watch, "Print the changes under a folder as they commit");
  add_command(app, parsed, "ls", define_ls, "List a folder, with no mount");
  add_command(app, parsed, "stat", define_stat, "Describe a file, with no mount");
  add_command(app, parsed, "get", define_get, "Copy a file or tree out of a volume, with no mount");
  add_command(app, parsed, "put", define_put, "Publish a file or tree atomically, with no mount");
  add_bench(app, parsed);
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
  if (!parsed.command) {
    return fail(EINVAL, fmt::format("a command is missing; see {}", help_command(app)));
  }
  if (auto* command = std::get_if<RunCommand>(&*parsed.command)) {
    if (program.empty() || !command->words.empty()) {
      return fail(EINVAL, "give the command after two dashes, as in 'hither run NAME /work -- ls /work'");
    }
    command->words = std::move(program);
  }
  return parsed;
}

}  // namespace hither::cli
