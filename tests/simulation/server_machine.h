#pragma once

#include <map>
#include <memory>
#include <string>

#include "server/volume.h"
#include "simulation/network.h"

namespace hither::simulation {

/// A volume on the real object store, over a simulated disk. Its metadata is in memory, behind commits that
/// are slow, atomic and durable, as kv::Store promises.
class ServerMachine {
 public:
  static constexpr std::chrono::seconds kLeaseTime{3};

  explicit ServerMachine(std::string folder);
  ServerMachine(const ServerMachine&) = delete;
  ServerMachine& operator=(const ServerMachine&) = delete;

  /// Starts a new process, which also collects garbage and checks the volume now and then.
  void boot();

  /// Nothing listens any more, and the process loses its disk. It can still reach the metadata.
  Process& depose();

  [[nodiscard]] Process& process() const { return *process_; }
  [[nodiscard]] const Port& port() const { return port_; }
  [[nodiscard]] const std::string& folder() const { return folder_; }

  /// How often the leases of one of that client's sessions have run out.
  [[nodiscard]] std::uint64_t lapses_of(const std::string& client) { return lapses_[client]; }

  /// For when everything has been removed and every session ended.
  void require_nothing_leaked();

  bool commits_may_fail = false;  ///< Before or after they have taken effect.

  // Sabotages.
  bool skips_file_syncs = false;
  bool ignores_epochs = false;

 private:
  class Metadata;
  class Objects;

  void serve();
  void check(server::Volume& volume) const;

  const std::string folder_;
  const std::shared_ptr<kv::Store> metadata_;
  kv::Epoch newest_epoch_ = 0;
  Process* process_ = nullptr;
  std::shared_ptr<server::Volume> volume_;
  Port port_;
  std::map<std::string, std::uint64_t> lapses_;
  std::map<std::string, bool> lapsed_;  ///< By the key of the session.
};

}  // namespace hither::simulation
