#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "base/result.h"
#include "bench/bench.h"
#include "cli/volume_path.h"
#include "client/options.h"
#include "fuse/mount.h"
#include "hither/publish.h"
#include "hither/watch.h"
#include "server/server.h"

/// Each command with its arguments checked, and the function that runs it. See docs/commands.md.
namespace hither::cli {

struct ServeCommand {
  server::ServerOptions options;
};

struct InviteCommand {
  std::string data_folder;
  std::string volume;
  std::chrono::seconds lifetime = server::kDefaultInvitationLifetime;
  std::string proxy_group;  ///< Empty for a client.
};

struct VolumeCommand {
  std::string data_folder;
  std::string name;
  bool create = false;
  server::VolumeSettings settings;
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

struct ProxyCommand {
  std::string data_folder;
  std::vector<std::string> invitations;
  net::Address listen{.host = "127.0.0.1", .port = net::kDefaultPort + 1};
  std::optional<net::Address> advertise;  ///< Port 0 means the one listened on.
  std::uint64_t cache_size = 10 * kGiB;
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

struct JoinCommand {
  std::string invitation;
  std::string name;
};

struct PassphraseCommand {
  std::string name;
  std::string passphrase_file;
  std::string new_passphrase_file;
};

struct MountCommand {
  std::string name;
  std::string mount_point;
  bool foreground = false;
  bool drops_tls = false;
  std::string passphrase_file;
  client::Options client;   ///< Without its folders.
  fuse::MountOptions fuse;  ///< Without its source.
};

struct AgentCommand {
  MountCommand mount;  ///< Without its mount point.
  std::chrono::milliseconds linger = std::chrono::minutes(10);
};

struct RunCommand {
  MountCommand mount;
  std::vector<std::string> words;
};

struct SyncCommand {
  std::string path;
  std::optional<std::chrono::milliseconds> timeout;
};

struct UnmountCommand {
  std::string mount_point;
};

struct StatusCommand {
  std::optional<std::string> path;
  bool json = false;
};

struct WarmCommand {
  std::string path;
  bool json = false;
};

struct SnapshotCommand {
  enum class Action : std::uint8_t { kCreate, kDelete, kList, kDiff, kRestore };

  Action action = Action::kList;
  std::string path;
  std::string name;
  bool json = false;
};

struct CloneCommand {
  std::string path;
  std::string new_path;
  bool json = false;
};

struct WatchCommand {
  std::string path;
  sdk::WatchOptions options;
  bool json = false;
};

struct ListCommand {
  VolumePath place;
  bool details = false;
  bool recursive = false;
  bool json = false;
};

struct StatCommand {
  VolumePath place;
  bool json = false;
};

/// As a local path, standard input or output.
inline constexpr std::string_view kStandardStream = "-";

struct GetCommand {
  VolumePath from;
  std::string to = ".";
  std::string passphrase_file;
  bool json = false;
};

struct PutCommand {
  std::string from;
  VolumePath to;
  sdk::Item like;  ///< Only its origin and its conditions.
  std::string request_id;
  std::string passphrase_file;
  bool json = false;
};

struct BenchCommand {
  bench::Options options;
  bool json = false;
};

struct CompareCommand {
  std::string a;
  std::string b;
  double threshold_pct = 5;
  bool check = false;
};

struct UpCommand {
  MountCommand mount;  ///< Without its name.
};

struct DownCommand {};

using Command =
    std::variant<ServeCommand, InviteCommand, VolumeCommand, ListVolumesCommand, CollectCommand, CheckCommand,
                 BackupCommand, RestoreCommand, JoinCommand, MountCommand, SyncCommand, UnmountCommand,
                 StatusCommand, WarmCommand, BenchCommand, CompareCommand, UpCommand, DownCommand,
                 RetireCommand, ReviveCommand, QuotaCommand, SnapshotCommand, CloneCommand, WatchCommand,
                 ListCommand, StatCommand, GetCommand, PutCommand, MoveVolumeCommand, ListServersCommand,
                 ProxyCommand, PassphraseCommand, AgentCommand, RunCommand>;

// Mount, up, agent and run fork, so the process must not have started a thread.
Result<void> run(const ServeCommand& command);
Result<void> run(const InviteCommand& command);
Result<void> run(const VolumeCommand& command);
Result<void> run(const ListVolumesCommand& command);
Result<void> run(const CollectCommand& command);
Result<void> run(const CheckCommand& command);
Result<void> run(const BackupCommand& command);
Result<void> run(const RestoreCommand& command);
Result<void> run(const JoinCommand& command);
Result<void> run(const MountCommand& command);
Result<void> run(const SyncCommand& command);
Result<void> run(const UnmountCommand& command);
Result<void> run(const StatusCommand& command);
Result<void> run(const WarmCommand& command);
Result<void> run(const BenchCommand& command);
Result<void> run(const CompareCommand& command);
Result<void> run(const UpCommand& command);
Result<void> run(const DownCommand& command);
Result<void> run(const RetireCommand& command);
Result<void> run(const ReviveCommand& command);
Result<void> run(const QuotaCommand& command);
Result<void> run(const SnapshotCommand& command);
Result<void> run(const CloneCommand& command);
Result<void> run(const WatchCommand& command);
Result<void> run(const ListCommand& command);
Result<void> run(const StatCommand& command);
Result<void> run(const GetCommand& command);
Result<void> run(const PutCommand& command);
Result<void> run(const MoveVolumeCommand& command);
Result<void> run(const ListServersCommand& command);
Result<void> run(const ProxyCommand& command);
Result<void> run(const PassphraseCommand& command);
Result<void> run(const AgentCommand& command);

/// Ends the process as the command has ended, unless something else fails.
Result<void> run(const RunCommand& command);

}  // namespace hither::cli
