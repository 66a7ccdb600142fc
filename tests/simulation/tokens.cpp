#include <fmt/core.h>
#include <linux/fs.h>
#include <sys/stat.h>

#include <algorithm>
#include <set>

#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

/// Each file has a content of its own, and no rename replaces one, so a file can be followed wherever it
/// goes.
class Tokens final : public Workload {
 public:
  void set_up(Program& program) override { top_ = need(program.make(kRootInode, "tokens", true)); }

  Result<void> step(Program& program) override {
    Result<void> done = act(program);
    const std::set<int> of_races{ENOENT, EEXIST, ENOTEMPTY, ENOTDIR, EISDIR, EINVAL, ESTALE};
    return done || of_races.contains(done.error().code) ||
                   (done.error().code == EIO && program.machine.has_had_conflict())
               ? Result<void>()
               : done;
  }

  void check_copy(const Copy& copy) override {
    for (const auto& [bytes, token] : missing_from(copy.tree)) {
      require(!copy.must_hold(token.receipt),
              fmt::format("{} lacks {} of {}", copy.title, bytes, token.receipt.machine->name));
    }
  }

  void check(const Tree& tree) override {
    for (const auto& [bytes, token] : missing_from(tree)) {
      require(!token.receipt.must_last(), fmt::format("{} of {}, inode {}, is lost", bytes,
                                                      token.receipt.machine->name, raw(token.inode)));
    }
  }

 private:
  struct Token {
    InodeId inode{};
    Receipt receipt;
  };

  /// Those that nobody has set out to remove.
  [[nodiscard]] std::map<std::string, Token> missing_from(const Tree& tree) const {
    std::map<std::string, Token> missing = tokens_;
    for (const auto& [path, bytes] : tree) {
      if (!path.starts_with("clones/")) {
        missing.erase(bytes);
      }
    }
    std::erase_if(missing, [&](const auto& one) {
      return doomed_.contains(one.first) || doomed_inodes_.contains(one.second.inode);
    });
    return missing;
  }

  static std::string common_name() { return fmt::format("name-{}", random_below(3)); }

  Result<void> act(Program& program) {
    HITHER_ASSIGN(const InodeId folder, wander(program));
    if (one_in(3)) {
      return plant(program, folder);
    }
    if (one_in(4)) {
      HITHER_TRY(program.make(folder, common_name(), true));
      return {};
    }
    HITHER_ASSIGN(const auto entries, program.list(folder));
    if (entries.empty()) {
      return {};
    }
    const Program::Entry& entry = entries[random_below(entries.size())];
    if (one_in(2)) {
      HITHER_ASSIGN(const InodeId target, wander(program));
      const bool exchange = one_in(4) && !entry.name.starts_with("own-");
      return program.rename(folder, entry.name, target, common_name(),
                            exchange ? RENAME_EXCHANGE : RENAME_NOREPLACE);
    }
    return entry.is_folder ? program.remove(folder, entry.name, true) : harvest(program, folder, entry.name);
  }

  Result<InodeId> wander(Program& program) const {
    InodeId folder = top_;
    while (!one_in(3)) {
      HITHER_ASSIGN(auto entries, program.list(folder));
      std::erase_if(entries, [](const Program::Entry& entry) { return !entry.is_folder; });
      if (entries.empty()) {
        break;
      }
      folder = entries[random_below(entries.size())].inode;
    }
    return folder;
  }

  Result<void> plant(Program& program, InodeId folder) {
    const std::string bytes = fmt::format("token {}", ++serial_);
    HITHER_ASSIGN(const InodeId inode, program.make(folder, common_name(), false));
    HITHER_ASSIGN(const Program::File file, program.open(inode));
    HITHER_TRY(program.write(file, bytes));
    Token& token =
        tokens_.emplace(bytes, Token{.inode = inode, .receipt = Receipt(program.machine)}).first->second;
    if (one_in(3)) {
      HITHER_TRY(program.sync(file));
      token.receipt.synced = true;
    }
    return {};
  }

  /// Under a name that nobody else gives, the file that is removed is the one that was read.
  Result<void> harvest(Program& program, InodeId folder, const std::string& name) {
    const std::string own_name = fmt::format("own-{}", ++serial_);
    HITHER_TRY(program.rename(folder, name, folder, own_name, RENAME_NOREPLACE));
    HITHER_ASSIGN(const client::Attributes found, client::look_up(program.core, program, folder, own_name));
    if (!S_ISREG(found.mode)) {
      return {};
    }
    HITHER_ASSIGN(const Program::File file, program.open(found.inode));
    HITHER_ASSIGN(const std::string bytes, program.read(file));
    doomed_.insert(bytes);
    // A write that comes during or after the removal goes with the file. An earlier one was either there to
    // be read, or is still unsent and must come back as a copy.
    const bool written =
        std::ranges::any_of(tokens_, [&](const auto& one) { return one.second.inode == found.inode; });
    const auto excuse = doomed_inodes_.insert(found.inode);
    HITHER_TRY(program.remove(folder, own_name));
    HITHER_ASSIGN(const std::string last_bytes, program.read(file));
    doomed_.insert(last_bytes);
    if (written) {
      doomed_inodes_.erase(excuse);
    }
    return {};
  }

  InodeId top_{};
  std::uint64_t serial_ = 0;
  std::map<std::string, Token> tokens_;
  std::set<std::string> doomed_;
  std::multiset<InodeId> doomed_inodes_;
};

}  // namespace

std::unique_ptr<Workload> make_tokens() { return std::make_unique<Tokens>(); }

}  // namespace hither::simulation
