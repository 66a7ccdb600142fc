#include <fmt/core.h>

#include <cstring>
#include <deque>
#include <random>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

using namespace std::chrono_literals;

/// Too large to ride with its commit.
constexpr std::size_t kLargeSize = 540 * kKiB;
constexpr std::size_t kSmallSize = 200;

struct Version {
  std::string_view bytes;
  Receipt receipt;
  std::uint64_t lapses = 0;  ///< Of its machine, when the write began.
  Instant begun = now();
  bool returned = false;
  Instant on_server_since = Instant::max();

  [[nodiscard]] bool is_on_server() const { return on_server_since != Instant::max(); }
  void note_on_server(bool is_known = true) {
    on_server_since = std::min(on_server_since, is_known ? now() : Instant::max());
  }
};

struct Register {
  ClientMachine* owner = nullptr;
  std::size_t program = 0;
  std::string name;
  bool in_place = false;
  std::size_t size = 0;
  std::deque<Version> versions;
};

class Registers final : public Workload {
 public:
  Registers(std::list<ClientMachine>& machines, ServerMachine& server) : server_(server) {
    for (ClientMachine& machine : machines) {
      for (std::size_t program = 0; program < ClientMachine::kPrograms; ++program) {
        registers_.push_back({.owner = &machine,
                              .program = program,
                              .name = fmt::format("{}-{}", machine.name, program),
                              .in_place = one_in(2),
                              .size = one_in(8) ? kLargeSize : kSmallSize});
      }
    }
    std::mt19937_64 random(random_below(UINT64_MAX));
    noise_.resize(kLargeSize + kOffsets);
    for (std::size_t index = 0; index < noise_.size(); index += sizeof(std::uint64_t)) {
      const std::uint64_t word = random();
      std::memcpy(&noise_[index], &word, sizeof word);
    }
  }

  void set_up(Program& program) override {
    folder_ = need(program.make(kRootInode, "registers", true));
    for (Register& one : registers_) {
      Version& first = begin_version(one);
      need(program.write(need(program.open(need(program.make(folder_, one.name, false)))), first.bytes));
      first.note_on_server();
    }
  }

  Result<void> step(Program& program) override {
    if (!one_in(3)) {
      return read(program, registers_[random_below(registers_.size())]);
    }
    return write(program, *std::ranges::find_if(registers_, [&](const Register& one) {
                   return one.owner == &program.machine && one.program == program.number;
                 }));
  }

  void check_copy(const Copy& copy) override {
    for (const Register& one : registers_) {
      const auto found = copy.tree.find("registers/" + one.name);
      require(found != copy.tree.end(), fmt::format("{} lacks {}", copy.title, one.name));
      const std::size_t oldest = newest(one, [&](const Version& version) {
        return version.on_server_since < copy.asked || (version.returned && copy.must_hold(version.receipt));
      });
      const auto held = std::ranges::find(one.versions.begin() + static_cast<std::ptrdiff_t>(oldest),
                                          one.versions.end(), found->second, &Version::bytes);
      require(held != one.versions.end(), fmt::format("{} lacks a write to {}", copy.title, one.name));
      require(held->begun <= copy.answered,
              fmt::format("{} holds a later write to {}", copy.title, one.name));
    }
  }

  void check(const Tree& tree) override {
    for (Register& one : registers_) {
      const auto found = tree.find("registers/" + one.name);
      require(found != tree.end(), one.name + " is gone");
      identify(one, found->second, newest(one, [](const Version& version) {
                 return version.is_on_server() || (version.returned && version.receipt.must_last());
               }));
    }
    for (const auto& [path, bytes] : tree) {
      require(!path.starts_with("registers/") || !path.contains("conflict"),
              "one writer has a conflict: " + path);
    }
  }

 private:
  static constexpr std::size_t kOffsets = 64 * kKiB;

  /// Some contents recur, so that writers deduplicate against chunks that are being collected.
  Version& begin_version(Register& one) {
    const std::size_t offset = random_below(one_in(2) ? 3 : kOffsets);
    return one.versions.emplace_back(Version{.bytes = std::string_view(noise_).substr(offset, one.size),
                                             .receipt = Receipt(*one.owner),
                                             .lapses = server_.lapses_of(one.owner->name)});
  }

  Result<void> write(Program& program, Register& one) {
    const std::string draft = one.name + ".draft";
    if (!one.in_place) {
      if (const Result<void> removed = program.remove(folder_, draft);
          !removed && removed.error().code != ENOENT) {
        return removed;
      }
      HITHER_TRY(program.make(folder_, draft, false));
    }
    HITHER_ASSIGN(const Program::File file, program.open(folder_, one.in_place ? one.name : draft));
    Version& version = begin_version(one);
    HITHER_TRY(program.write(file, version.bytes));
    if (!one.in_place) {
      HITHER_TRY(program.rename(folder_, draft, folder_, one.name, 0));
    }
    version.returned = true;
    version.receipt.given = now();
    if (one_in(3)) {
      HITHER_TRY(program.sync(file));
      version.receipt.synced = true;
      version.note_on_server(!program.machine.syncs_locally());
    }
    return {};
  }

  Result<void> read(Program& program, Register& one) {
    Program::File file;
    if (one.in_place && one_in(2)) {
      HITHER_ASSIGN(file, program.open(folder_, one.name));
      sleep(random_time(2s));
    }
    const std::size_t on_server = newest(one, [](const Version& version) { return version.is_on_server(); });
    const std::size_t returned = newest(one, [](const Version& version) { return version.returned; });
    if (!file) {
      HITHER_ASSIGN(file, program.open(folder_, one.name));
    }
    const std::uint64_t lapses = server_.lapses_of(program.machine.name);
    const Result<std::string> bytes = program.read(file, one.size + 1);
    // The server may have given up a file that lost its name while its reader was away.
    if (!bytes && !one.in_place && server_.lapses_of(program.machine.name) != lapses) {
      return {};
    }
    HITHER_TRY(bytes);

    // Others go on without a write only if its machine has lost its leases, or the write itself.
    const Version& last = one.versions[returned];
    const bool is_owner = one.owner == &program.machine;
    const bool due =
        last.receipt.must_last() && (is_owner || server_.lapses_of(one.owner->name) == last.lapses);
    identify(one, *bytes, due ? std::max(on_server, returned) : on_server).note_on_server(!is_owner);
    return {};
  }

  static std::size_t newest(const Register& one, const std::function<bool(const Version&)>& qualifies) {
    std::size_t index = one.versions.size() - 1;
    while (index > 0 && !qualifies(one.versions[index])) {
      --index;
    }
    return index;
  }

  static Version& identify(Register& one, std::string_view bytes, std::size_t oldest_allowed) {
    const auto allowed = one.versions.begin() + static_cast<std::ptrdiff_t>(oldest_allowed);
    const auto found = std::ranges::find(allowed, one.versions.end(), bytes, &Version::bytes);
    if (found == one.versions.end()) {
      const bool known = std::ranges::find(one.versions, bytes, &Version::bytes) != one.versions.end();
      complain(fmt::format("{} is {}", one.name, known ? "stale" : "torn"));
    }
    return *found;
  }

  ServerMachine& server_;
  std::vector<Register> registers_;
  std::string noise_;
  InodeId folder_{};
};

}  // namespace

std::unique_ptr<Workload> make_registers(std::list<ClientMachine>& machines, ServerMachine& server) {
  return std::make_unique<Registers>(machines, server);
}

}  // namespace hither::simulation
