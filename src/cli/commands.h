#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "bench/bench.h"
#include "cli/volume_path.h"
#include "client/options.h"
#include "fuse/mount.h"
#include "hither/publish.h"
#include "hither/watch.h"
#include "net/address.h"
#include "net/transport.h"

/// Each command of a client with its arguments checked, and the function that runs it. See docs/commands.md.
namespace hither::cli {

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
  std::optional<net::Transport> transport;
  std::optional<net::Address> metrics;
  std::string passphrase_file;
  client::Options client;   ///< Without its folders.
  fuse::MountOptions fuse;  ///< Without its source.

  [[nodiscard]] const char* fault() const {
    return drops_tls && transport == net::Transport::kQuic
               ? "QUIC always encrypts; leave out --insecure-no-tls, or use --transport tcp"
               : nullptr;
  }
};

struct AgentCommand {
  MountCommand mount;  ///< Without its mount point.
  std::chrono::milliseconds linger = std::chrono::minutes(10);

  [[nodiscard]] const char* fault() const { return mount.fault(); }
};

struct RunCommand {
  MountCommand mount;
  std::vector<std::string> words;

  [[nodiscard]] const char* fault() const { return mount.fault(); }
};

struct SyncCommand {
  std::string path;
  std::optional<std::chrono::milliseconds> timeout;
};

struct UnmountCommand {
  std::string mount_point;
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

  [[nodiscard]] const char* fault() const {
    return json && to == kStandardStream ? "the file and --json would share standard output; leave one out"
                                         : nullptr;
  }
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

// Mount, up, agent and run fork, so the process must not have started a thread.
Result<void> run(const JoinCommand& command);
Result<void> run(const MountCommand& command);
Result<void> run(const SyncCommand& command);
Result<void> run(const UnmountCommand& command);
Result<void> run(const WarmCommand& command);
Result<void> run(const BenchCommand& command);
Result<void> run(const CompareCommand& command);
Result<void> run(const UpCommand& command);
Result<void> run(const DownCommand& command);
Result<void> run(const SnapshotCommand& command);
Result<void> run(const CloneCommand& command);
Result<void> run(const WatchCommand& command);
Result<void> run(const ListCommand& command);
Result<void> run(const StatCommand& command);
Result<void> run(const GetCommand& command);
Result<void> run(const PutCommand& command);
Result<void> run(const PassphraseCommand& command);
Result<void> run(const AgentCommand& command);

/// Ends the process as the command has ended, unless something else fails.
Result<void> run(const RunCommand& command);

}  // namespace hither::cli
