#include <fmt/core.h>

#include <set>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

class Counter final : public Workload {
 public:
  explicit Counter(ServerMachine& server) : server_(server) {}

  void set_up(Program& program) override {
    file_ = need(program.make(need(program.make(kRootInode, "counter", true)), "count", false));
    need(program.write(need(program.open(file_)), text_of(0)));
  }

  Result<void> step(Program& program) override {
    // What a local fsync has acknowledged may yet become a conflict copy.
    if (program.machine.syncs_locally()) {
      return {};
    }
    Result<void> done = count(program);
    const bool lock_lost = !done && done.error().code == EIO && server_.lapses_of(program.machine.name) != 0;
    return lock_lost ? Result<void>() : done;
  }

  void check(const Tree& tree) override {
    require(std::stoull(tree.at("counter/count")) >= *counted_.rbegin(), "a count is lost");
  }

 private:
  static std::string text_of(std::uint64_t number) { return fmt::format("{:8}", number); }

  Result<void> count(Program& program) {
    HITHER_ASSIGN(const Program::File file, program.open(file_));
    const client::FileLock lock{.kind = client::FileLock::Kind::kExclusive,
                                .owner = std::to_underlying(*file)};
    HITHER_TRY(client::set_lock(program.core, program, *file, lock, /*may_wait=*/true));
    const std::uint64_t highest_before = *counted_.rbegin();
    HITHER_ASSIGN(const std::string text, program.read(file));
    const std::uint64_t number = std::stoull(text) + 1;
    sleep(random_time(std::chrono::milliseconds(500)));
    HITHER_TRY(program.write(file, text_of(number)));
    HITHER_TRY(program.sync(file));
    require(counted_.insert(number).second && number > highest_before,
            fmt::format("{} has counted {} again", program.machine.name, number));
    return {};
  }

  ServerMachine& server_;
  InodeId file_{};
  std::set<std::uint64_t> counted_{0};
};

}  // namespace

std::unique_ptr<Workload> make_counter(ServerMachine& server) { return std::make_unique<Counter>(server); }

}  // namespace hither::simulation
