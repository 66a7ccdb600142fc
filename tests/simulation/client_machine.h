#pragma once

#include <functional>
#include <string>
#include <vector>

#include "client/client.h"
#include "client/remote.h"
#include "simulation/network.h"

namespace hither::simulation {

/// Keeps a real client mounted, on a simulated disk, with programs at work on it.
class ClientMachine {
 public:
  static constexpr std::size_t kPrograms = 2;

  /// One step of the program with that number.
  using Step = std::function<void(client::Core&, client::Remote&, std::size_t program)>;

  ClientMachine(std::string own_name, const std::string& folder, const Port& port);
  ClientMachine(const ClientMachine&) = delete;
  ClientMachine& operator=(const ClientMachine&) = delete;

  void boot(Step step);
  void crash(bool loses_power);

  /// Cleanly, once the programs have finished their steps.
  void remount() { ++mounts_wanted_; }

  /// Returns once it has unmounted, and left no journal.
  void shut_down();

  /// The same, without waiting.
  void begin_shutdown() { shutting_down_ = true; }

  /// Tries until it succeeds. Shows the present, or else the snapshot of that name.
  std::unique_ptr<client::Client> mount(const std::string& snapshot = {});
  void unmount(std::unique_ptr<client::Client> mounted);

  [[nodiscard]] net::Dial dial() {
    return [this] { return path.dial(); };
  }
  [[nodiscard]] Process& process() const { return *process_; }
  [[nodiscard]] bool syncs_locally() const { return options_.fsync_local; }

  /// For its programs to ask, of the mount that they are on.
  [[nodiscard]] bool has_had_conflict() const { return !mounted_->status().conflicts.empty(); }

  const std::string name;
  Path path;
  std::uint64_t crashes = 0;
  std::uint64_t power_cuts = 0;
  std::string reports;  ///< The conflicts in the status of its mounts, as each was unmounted.

 private:
  void run();
  [[nodiscard]] bool has_journals() const;

  const std::string folder_;
  const client::Options options_;
  Step step_;
  Process* process_ = nullptr;
  Thread* thread_ = nullptr;
  const client::Client* mounted_ = nullptr;
  std::uint64_t mounts_wanted_ = 0;
  bool shutting_down_ = false;
};

}  // namespace hither::simulation
