#include <fmt/core.h>

#include <set>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

constexpr std::size_t kFiles = 3;

class Restores final : public Workload {
 public:
  explicit Restores(std::list<ClientMachine>& machines) {
    for (const ClientMachine& machine : machines) {
      folders_[machine.name] = {};
    }
  }

  void set_up(Program& program) override {
    const InodeId top = need(program.make(kRootInode, "restores", true));
    for (auto& [owner, folder] : folders_) {
      folder.inode = need(program.make(top, owner, true));
      for (std::size_t index = 0; index < kFiles; ++index) {
        const InodeId parent = index == 0 ? need(program.make(folder.inode, "below", true)) : folder.inode;
        need(program.write(need(program.open(need(program.make(parent, name_of(index), false)))),
                           owner + name_of(index)));
      }
      folder.original = need(program.read_tree(folder.inode));
      proto::Command command = command_at("restores/" + owner);
      command.set_create_snapshot("original");
      need(program.run(command));
    }
  }

  Result<void> step(Program& program) override {
    if (program.number != 0) {
      return {};
    }
    // A restore that an earlier program began may come at any time.
    const std::set<int> of_races{ENOENT, EEXIST, ESTALE};
    do {
      if (Result<void> done = spoil(program, folders_.at(program.machine.name).inode);
          !done && !of_races.contains(done.error().code) &&
          (done.error().code != EIO || !program.machine.has_had_conflict())) {
        return done;
      }
    } while (!one_in(3));
    return restore(program, program.machine);
  }

  void finish(Program& program) override {
    for (const auto& [owner, folder] : folders_) {
      proto::Command command = command_at("restores/" + owner);
      command.set_restore_snapshot("original");
      need(program.run(command));
      need(require_original(program, owner));
      command.set_delete_snapshot("original");
      need(program.run(command));
    }
  }

 private:
  struct Folder {
    InodeId inode{};
    Tree original;
  };

  static std::string name_of(std::size_t index) { return fmt::format("file-{}", index); }

  static Result<void> spoil(Program& program, InodeId folder) {
    const std::string name = name_of(random_below(kFiles + 1));
    switch (random_below(5)) {
      case 0:
        return program.remove(folder, name);
      case 1:
        return program.rename(folder, name, folder, name_of(random_below(kFiles + 1)), 0);
      case 2:
        return program.remove_all_in(folder);
      case 3: {
        HITHER_TRY(program.make(folder, name, false));
        return {};
      }
      default: {
        HITHER_ASSIGN(const Program::File file, program.open(folder, name));
        return program.write(file, "spoilt");
      }
    }
  }

  Result<void> restore(Program& program, const ClientMachine& owner) const {
    proto::Command command = command_at("restores/" + owner.name);
    command.set_restore_snapshot("original");
    HITHER_ASSIGN(const proto::Outcome outcome, program.run(command));
    return names_as_unreachable(outcome, owner) ? Result<void>() : require_original(program, owner.name);
  }

  Result<void> require_original(Program& program, const std::string& owner) const {
    const Folder& folder = folders_.at(owner);
    HITHER_ASSIGN(const Tree tree, program.read_tree(folder.inode));
    require(tree == folder.original, fmt::format("the folder of {} is not restored", owner));
    proto::Command command = command_at("restores/" + owner);
    command.mutable_compare()->set_snapshot("original");
    HITHER_ASSIGN(const proto::Outcome outcome, program.run(command));
    for (const proto::Difference& difference : outcome.comparison().differences()) {
      complain(fmt::format("after a restore, {}/{} differs from its snapshot", owner, difference.path()));
    }
    return {};
  }

  std::map<std::string, Folder> folders_;  ///< By the name of the machine that owns it.
};

}  // namespace

std::unique_ptr<Workload> make_restores(std::list<ClientMachine>& machines) {
  return std::make_unique<Restores>(machines);
}

}  // namespace hither::simulation
