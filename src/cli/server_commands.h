#pragma once

#include <chrono>
#include <optional>
#include <set>
#include <string>

#include "base/result.h"
#include "cli/volume_path.h"
#include "server/server.h"

/// The operator's commands with their arguments checked, and the functions that run them.
namespace hither::cli {

struct ServeCommand {
  server::ServerOptions options;
  std::string config_file;
  std::set<std::string> flags;  ///< Those that were given, without their dashes. They win over the file.

  [[nodiscard]] const char* fault() const {
    if (config_file.empty() && options.data_folder.empty()) {
      return "--data is required; give the server's folder";
    }
    return config_file.empty() && options.exclusive && options.stores.export_folder.empty()
               ? "--exclusive requires --export; name the folder"
               : nullptr;
  }
};

/// One of serve's flags, which is also a key of its configuration.
struct ServeSetting {
  const char* key;
  const char* kind;  ///< Null for one that is on or off, and is given "true" or "false".
  const char* help;
  std::function<Result<void>(const std::string&)> take;
  bool is_path = false;
};

std::vector<ServeSetting> settings_of(server::ServerOptions& options);

struct InviteCommand {
  std::string data_folder;
  std::string volume;
  std::chrono::seconds lifetime = server::kDefaultInvitationLifetime;
  std::string proxy_group;  ///< Empty for a client.
  std::string folder;       ///< Empty for the whole volume.
  bool read_only = false;
  std::string name;

  [[nodiscard]] const char* fault() const {
    return proxy_group.empty() || folder.empty() ? nullptr
                                                 : "a proxy serves a whole volume; leave out --path";
  }
};

struct ListClientsCommand {
  std::string data_folder;
  bool json = false;
};

struct ReleaseCommand {
  std::string data_folder;
  std::string client;  ///< A name, an id, or the start of one.
  bool revoke = false;
};

struct VolumeCommand {
  std::string data_folder;
  std::string name;
  bool create = false;
  server::VolumeSettings settings;

  [[nodiscard]] const char* fault() const {
    return create || settings.compression || settings.retention
               ? nullptr
               : "there is nothing to set; give --compression or --retention";
  }
};

struct MoveVolumeCommand {
  std::string data_folder;
  std::string name;
  std::string to;  ///< Empty for the server with the fewest volumes.
};

struct ListServersCommand {
  std::string data_folder;
  bool json = false;
};

struct RetireCommand {
  std::string data_folder;
  std::string name;  ///< Or the id that `volume list` shows.
  bool purge = false;
};

struct ReviveCommand {
  std::string data_folder;
  std::string name;
};

/// Reports, after setting the limits that are present.
struct QuotaCommand {
  struct Limit {
    std::optional<std::uint64_t> most;  ///< Absent lifts it.
  };

  std::string data_folder;
  VolumePath folder;
  bool set = false;
  std::optional<Limit> bytes;
  std::optional<Limit> inodes;
  bool json = false;

  [[nodiscard]] const char* fault() const {
    return !set || bytes || inodes ? nullptr : "there is nothing to set; give --bytes or --inodes";
  }
};

struct ListVolumesCommand {
  std::string data_folder;
  bool json = false;
};

struct CollectCommand {
  std::string data_folder;
  std::optional<std::chrono::seconds> grace;
  bool dry_run = false;
  bool json = false;
};

struct CheckCommand {
  std::string data_folder;
  server::CheckOptions options;
  bool json = false;
};

struct BackupCommand {
  std::string data_folder;
  std::string backup;
  bool json = false;
};

struct RestoreCommand {
  std::string data_folder;
  std::string backup;
  server::StoreChoice stores;
  bool json = false;
};

Result<void> run(const ServeCommand& command);
Result<void> run(const InviteCommand& command);
Result<void> run(const ListClientsCommand& command);
Result<void> run(const ReleaseCommand& command);
Result<void> run(const VolumeCommand& command);
Result<void> run(const MoveVolumeCommand& command);
Result<void> run(const ListServersCommand& command);
Result<void> run(const RetireCommand& command);
Result<void> run(const ReviveCommand& command);
Result<void> run(const QuotaCommand& command);
Result<void> run(const ListVolumesCommand& command);
Result<void> run(const CollectCommand& command);
Result<void> run(const CheckCommand& command);
Result<void> run(const BackupCommand& command);
Result<void> run(const RestoreCommand& command);

}  // namespace hither::cli
