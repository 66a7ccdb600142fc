#include <filesystem>

#include "cli/arguments/metrics.h"
#include "cli/arguments/values.h"
#include "cli/quantities.h"
#include "cli/server_commands.h"
#include "server/volume_set.h"

namespace hither::cli {
namespace {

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

Take take_truth(bool& into) { return take_either("false", "true", into); }

Take take_folder(std::string& into) {
  return [&into](const std::string& value) {
    constexpr std::size_t kLongest = 1024;  // It goes into a certificate.
    return value.size() <= kLongest
               ? take_text(into)(value)
               : fail(EINVAL, fmt::format("it is too long; give at most {} bytes", kLongest));
  };
}

std::vector<ServeSetting> store_settings(server::StoreChoice& stores) {
  return {{"meta", "sqlite|memory|postgresql://...", "Where metadata goes (sqlite)", take_metadata(stores)},
          {"objects", "PATH|memory|s3://BUCKET/PREFIX", "Where file content goes (the server's folder)",
           take_objects(stores), true},
          {"instance-role", nullptr, "Take the keys for S3 from this machine's role",
           take_truth(stores.instance_role)}};
}

void add_setting(CLI::App& app, const ServeSetting& setting) {
  const std::string flag = std::string("--") + setting.key;
  if (setting.kind != nullptr) {
    add_value(app, flag, setting.kind, setting.help, setting.take);
  } else {
    app.add_flag_function(
        flag, [take = setting.take](std::int64_t count) { std::ignore = take(count > 0 ? "true" : "false"); },
        setting.help);
  }
}

void define_serve(CLI::App& app, ServeCommand& command) {
  command.options.listen.port = net::kDefaultPort;
  add_value(app, "--config", "FILE", "Settings and the policy, as TOML; SIGHUP reads the policy again",
            take_text(command.config_file));
  for (ServeSetting& setting : settings_of(command.options)) {
    setting.take = [&command, key = setting.key, take = setting.take](const std::string& value) {
      command.flags.insert(key);
      return take(value);
    };
    add_setting(app, setting);
  }
}

void define_clients(CLI::App& app, ListClientsCommand& command) {
  add_data(app, command.data_folder);
  add_json(app, command.json);
}

void define_release(CLI::App& app, ReleaseCommand& command) {
  command.revoke = app.get_name() == "revoke";
  add_value(app, "CLIENT", "", "Its name or id in 'hither client list'", take_text(command.client))
      ->required();
  add_data(app, command.data_folder);
}

void define_invite(CLI::App& app, InviteCommand& command) {
  command.volume = server::kDefaultVolume;
  add_data(app, command.data_folder);
  add_value(app, "--volume", "NAME", "The volume that it opens (default)", take_name(command.volume));
  add_value(app, "--path", "SUBFOLDER", "Only this folder of the volume, which the client sees as its root",
            take_folder(command.folder));
  app.add_flag("--read-only", command.read_only, "The client may change nothing");
  add_value(app, "--name", "NAME", "What the policy, 'hither client' and the audit log call the client",
            take_name(command.name));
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
  for (const ServeSetting& setting : store_settings(command.stores)) {
    add_setting(app, setting);
  }
  add_json(app, command.json);
}

}  // namespace

std::vector<ServeSetting> settings_of(server::ServerOptions& options) {
  std::vector<ServeSetting> settings{
      {"data", "DIR", "The server's folder", take_text(options.data_folder), true},
      {"listen", "HOST:PORT", "Where to listen (127.0.0.1:7400); 0.0.0.0 serves other machines too",
       take_listen(options.listen)},
      {"advertise", "HOST:PORT", "The address to put in invitations, if not the one listened on",
       take_advertised(options.advertise)},
      {"metrics", "HOST:PORT", kMetricsHelp, take_metrics(options.metrics)},
      {"memory-size", "SIZE", "The most that --objects memory holds (half of the memory)",
       take_memory_size(options.stores.memory_size)},
      {"insecure-no-tls", nullptr, "Send files in the clear, on a trusted LAN; both sides must say so",
       take_truth(options.drops_tls)},
      {"export", "FOLDER", "Serve this folder in place, as ordinary files",
       take_text(options.stores.export_folder), true},
      {"exclusive", nullptr, "Only Hither writes to that folder, so clients need not wait",
       take_truth(options.exclusive)},
      {"direct", "on|off", "Let clients move data to and from the bucket themselves (on)",
       take_switch(options.direct)},
      {"lease-time", "TIME", "How long a silent client may keep others waiting (30s)",
       take_time(milliseconds(100), std::chrono::hours(24),
                 [&options](milliseconds time) { options.lease_time = time; })}};
  const std::vector<ServeSetting> stores = store_settings(options.stores);
  settings.insert(std::ranges::find(settings, std::string_view("memory-size"), &ServeSetting::key),
                  stores.begin(), stores.end());
  return settings;
}

void add_server_commands(CLI::App& app, Parsed& parsed) {
  add_command(app, parsed, "serve", define_serve, "Run a server, in the foreground");
  add_command(app, parsed, "invite", define_invite, "Print an invitation that lets one client join");
  CLI::App& clients = *app.add_subcommand("client", "List, release or revoke a server's clients");
  add_command(clients, parsed, "list", define_clients, "Show who is enrolled and connected");
  add_command(clients, parsed, "release", define_release,
              "Take back the leases and locks of a client that is gone");
  add_command(clients, parsed, "revoke", define_release, "Release a client, and bar it for good");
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
  CLI::App& quota = *app.add_subcommand("quota", "Limit the bytes and inodes of a volume or a folder");
  add_command(quota, parsed, "set", define_quota, "Set or lift limits");
  add_command(quota, parsed, "get", define_quota, "Show the quotas that it is under, the nearest first");
  add_command(app, parsed, "gc", define_collect, "Free the space of what has been removed or overwritten");
  add_command(app, parsed, "fsck", define_check, "Check a running server's volumes");
  add_command(app, parsed, "backup", define_backup, "Copy a running server into a folder");
  add_command(app, parsed, "restore", define_restore, "Make a server's folder from a backup");
}

}  // namespace hither::cli
