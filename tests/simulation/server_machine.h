#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "base/ids.h"
#include "proto/commands.pb.h"
#include "server/volume.h"
#include "simulation/network.h"

namespace hither::simulation {

/// A volume on the real object store, over a simulated disk. Its metadata is in memory, behind commits that
/// are slow, atomic and durable, as kv::Store promises.
class ServerMachine {
 public:
  static constexpr std::chrono::seconds kLeaseTime{3};

  ServerMachine(std::string folder, Sabotage sabotage);
  ServerMachine(const ServerMachine&) = delete;
  ServerMachine& operator=(const ServerMachine&) = delete;

  /// Starts a new process, which also collects garbage and checks the volume now and then.
  void boot();

  /// Nothing listens any more, and the process loses its disk. It can still reach the metadata.
  Process& depose();

  /// Runs a command as the operator, on a thread of the server, which must be up. `ended` hears whether it is
  /// known to have succeeded.
  Thread* operate(proto::Command command, std::function<void(bool)> ended);

  [[nodiscard]] bool is_up() const { return volume_ != nullptr; }
  [[nodiscard]] bool retains_whole_run() const { return retention_ > std::chrono::hours(1); }
  [[nodiscard]] Process& process() const { return *process_; }
  [[nodiscard]] const Port& port() const { return port_; }
  [[nodiscard]] const std::string& folder() const { return folder_; }

  /// How often the leases of one of that client's sessions have run out.
  [[nodiscard]] std::uint64_t lapses_of(const std::string& client) { return lapses_[client]; }

  /// Whether one of that client's sessions has been without its leases at any time since then.
  [[nodiscard]] bool has_missed(const std::string& client, Instant since) const;

  /// For when everything has been removed, snapshots too, and every session ended.
  void require_nothing_leaked();

  bool commits_may_fail = false;  ///< Before or after they have taken effect.

  /// From then on, request ids and history may have been forgotten as old.
  bool calendar_has_jumped = false;

  /// Hears of each commit of a quota's record, and whether it has work of a session that had lost its leases.
  std::function<void(QuotaId, const proto::Usage&, bool is_catching_up)> on_usage;

 private:
  class Metadata;
  class Objects;

  struct Absence {
    std::string client;
    Instant until = Instant::max();
  };

  void serve();
  void check(server::Volume& volume) const;

  const std::string folder_;
  const Sabotage sabotage_;
  const std::chrono::seconds retention_;
  const std::shared_ptr<kv::Store> metadata_;
  kv::Epoch newest_epoch_ = 0;
  Process* process_ = nullptr;
  std::shared_ptr<server::Volume> volume_;
  Port port_;
  std::map<std::string, std::uint64_t> lapses_;
  std::map<std::string, std::size_t> lapsed_;  ///< Each session's place in `absences_`, by its key.
  std::vector<Absence> absences_;
};

}  // namespace hither::simulation
