#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "client/calls.h"
#include "proto/commands.pb.h"
#include "simulation/client_machine.h"

namespace hither::simulation {

/// The content of each file, by its path. A folder's path ends with a slash.
using Tree = std::map<std::string, std::string>;

proto::Command command_at(const std::string& path, const std::string& request_id = {});
[[nodiscard]] bool names_as_unreachable(const proto::Outcome& outcome, const ClientMachine& machine);

/// A program's calls on a mount. One that is given a time limit is interrupted if it waits beyond that.
class Program final : public client::Call {
 public:
  /// Closed when the last copy goes.
  using File = std::shared_ptr<const client::HandleId>;

  struct Entry {
    std::string name;
    InodeId inode{};
    bool is_folder = false;
  };

  Program(ClientMachine& own_machine, client::Core& own_core, client::Remote& own_remote,
          std::size_t own_number, Instant limit = Instant::max())
      : machine(own_machine), core(own_core), remote(own_remote), number(own_number), limit_(limit) {}

  bool interrupted(bool /*any_signal*/) override { return now() > limit_; }

  /// ENOENT if it is absent.
  Result<InodeId> find(InodeId folder, const std::string& name);
  Result<std::vector<Entry>> list(InodeId folder);
  Result<InodeId> make(InodeId folder, const std::string& name, bool as_folder);
  Result<void> remove(InodeId folder, const std::string& name, bool as_folder = false);
  Result<void> rename(InodeId folder, const std::string& name, InodeId new_folder,
                      const std::string& new_name, unsigned flags);

  Result<File> open(InodeId inode);
  Result<File> open(InodeId folder, const std::string& name);
  Result<std::string> read(const File& file, std::size_t most = kSmallFile);
  Result<void> write(const File& file, std::string_view bytes, client::WriteOptions options = {});
  Result<void> sync(const File& file);

  /// All below a folder that nobody is changing, with `prefix` before each path.
  Result<Tree> read_tree(InodeId folder, const std::string& prefix = {});
  Result<void> remove_all_in(InodeId folder);

  /// These go past the mount, and try until the server answers.
  Result<proto::Outcome> run(const proto::Command& command);
  Result<void> upload(std::string_view chunk);

  static constexpr std::size_t kSmallFile = 16 * kKiB;

  ClientMachine& machine;
  client::Core& core;
  client::Remote& remote;
  const std::size_t number;

 private:
  Instant limit_;
};

/// Work that a call has acknowledged. Only a power cut before it was synced may take it.
struct Receipt {
  explicit Receipt(const ClientMachine& own_machine)
      : machine(&own_machine), power_cuts(own_machine.power_cuts) {}

  [[nodiscard]] bool must_last() const { return synced || machine->power_cuts == power_cuts; }

  const ClientMachine* machine;
  std::uint64_t power_cuts;
  Instant given = now();
  bool synced = false;
};

/// A snapshot or a clone, which was taken at some moment between two times.
struct Copy {
  [[nodiscard]] bool must_hold(const Receipt& receipt) const {
    return receipt.given < asked && receipt.must_last() && !unreachable.contains(receipt.machine);
  }

  std::string title;
  Instant asked = now();
  Instant answered = Instant::max();
  std::set<const ClientMachine*> unreachable;
  Tree tree;  ///< By the paths of the originals.
};

/// What programs do in one folder of the volume, and a model of what the promises allow them to see.
class Workload {
 public:
  virtual ~Workload() = default;

  virtual void set_up(Program& program) = 0;

  /// Returns an error only if nothing that the workload does could explain it.
  virtual Result<void> step(Program& program) = 0;

  /// Of a copy that has this workload's folder in it.
  virtual void check_copy(const Copy& /*copy*/) {}

  /// These two follow once all machines have sent all that they had. The first deletes its snapshots.
  virtual void finish(Program& /*program*/) {}
  virtual void check(const Tree& /*volume*/) {}
};

}  // namespace hither::simulation
