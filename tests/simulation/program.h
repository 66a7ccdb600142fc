#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "client/calls.h"
#include "simulation/client_machine.h"

namespace hither::simulation {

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

  Program(ClientMachine& own_machine, client::Core& own_core, std::size_t own_number,
          Instant limit = Instant::max())
      : machine(own_machine), core(own_core), number(own_number), limit_(limit) {}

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

  static constexpr std::size_t kSmallFile = 16 * kKiB;

  ClientMachine& machine;
  client::Core& core;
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
  bool synced = false;
};

/// The content of every file of the volume, by its path from the root.
using Tree = std::map<std::string, std::string>;

/// What programs do in one folder of the volume, and a model of what the promises allow them to see.
class Workload {
 public:
  virtual ~Workload() = default;

  virtual void set_up(Program& program) = 0;

  /// Returns an error only if nothing that the workload does could explain it.
  virtual Result<void> step(Program& program) = 0;

  /// Once all machines have sent all that they had.
  virtual void check(const Tree& tree) = 0;
};

}  // namespace hither::simulation
