#include <fmt/core.h>

#include <deque>

#include "fs/amount.h"
#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

using fs::Amount;

constexpr std::int64_t kLargestFile = 4000;
constexpr Amount kTemplate{.bytes = 1000, .inodes = 1};

/// Limits that the operator has asked for.
struct Setting {
  Amount limits = fs::kUnlimited;
  Instant asked = now();
  const Process* server = nullptr;
  Instant ended = Instant::max();
  Instant superseded = Instant::max();
};

struct Folder {
  std::string path;
  InodeId inode{};
  std::deque<Setting> settings{Setting{.ended = now()}};
  Amount committed;
  Amount late;  ///< Added by clients whose budgets had been taken back.
};

/// The most that a file may be using.
struct Claim {
  std::string name;
  const Folder* folder = nullptr;
  const ClientMachine* machine = nullptr;
  Amount amount;
  std::optional<Receipt> written;
  bool doomed = false;
  std::optional<Receipt> removed;
};

class Quotas final : public Workload {
 public:
  explicit Quotas(ServerMachine& server) : server_(server) {}

  void set_up(Program& program) override {
    outer_.inode = need(program.make(kRootInode, "quotas", true));
    inner_.inode = need(program.make(outer_.inode, "inner", true));
    need(program.write(need(program.open(need(program.make(kRootInode, "template", false)))),
                       content_of(kTemplate)));
    server_.on_usage = [this](QuotaId quota, const proto::Usage& usage, bool is_catching_up) {
      check_commit(quota, Amount::of(usage), is_catching_up);
    };
    for (Folder* folder : {&outer_, &inner_}) {
      if (!one_in(3)) {
        join(set_limits(*folder));
      }
    }
  }

  Result<void> step(Program& program) override {
    Folder& folder = one_in(2) ? outer_ : inner_;
    if (one_in(20)) {
      set_limits(folder);
      return {};
    }
    if (one_in(3)) {
      return remove_one(program);
    }
    Claim& claim = claims_.emplace_back(Claim{
        .name = fmt::format("file-{}", claims_.size()), .folder = &folder, .machine = &program.machine});
    return one_in(6) ? clone(program, claim) : write(program, claim);
  }

  void check(const Tree& tree) override {
    for (const Claim& claim : claims_) {
      const auto found = tree.find(claim.folder->path + "/" + claim.name);
      const bool is_there = found != tree.end();
      require(!claim.written || claim.doomed || !claim.written->must_last() ||
                  (is_there && found->second == content_of(claim.amount)),
              claim.name + " was accepted under a quota, and is lost");
      require(!is_there || Amount{std::ssize(found->second), 1}.fits_in(claim.amount),
              claim.name + " holds what was refused");
    }
  }

 private:
  static std::string content_of(const Amount& amount) {
    return std::string(static_cast<std::size_t>(amount.bytes), 'q');
  }

  static std::int64_t up_to(std::int64_t most) {
    return 1 + static_cast<std::int64_t>(random_below(static_cast<std::uint64_t>(most)));
  }

  /// Null if no server is up.
  Thread* set_limits(Folder& folder) {
    if (!server_.is_up()) {
      return nullptr;
    }
    const Amount limits{one_in(4) ? Amount::kMost : up_to(5 * kLargestFile),
                        one_in(3) ? Amount::kMost : up_to(12)};
    proto::Command command = command_at(folder.path);
    proto::SetQuota& request = *command.mutable_set_quota();
    limits.bytes == Amount::kMost ? request.set_lift_bytes(true)
                                  : request.set_bytes(limits.message().bytes());
    limits.inodes == Amount::kMost ? request.set_lift_inodes(true)
                                   : request.set_inodes(limits.message().inodes());
    trace(fmt::format("the operator limits {} to {} bytes and {} inodes", folder.path, limits.bytes,
                      limits.inodes));
    Setting& setting = folder.settings.emplace_back(Setting{.limits = limits, .server = &server_.process()});
    return server_.operate(std::move(command), [&folder, &setting](bool succeeded) {
      trace(fmt::format("the operator's command on {} has {}", folder.path,
                        succeeded ? "succeeded" : "failed"));
      setting.ended = now();
      for (auto earlier = folder.settings.begin(); succeeded && &*earlier != &setting; ++earlier) {
        if (earlier->ended <= setting.asked || earlier->server != setting.server) {
          earlier->superseded = std::min(earlier->superseded, now());
        }
      }
    });
  }

  /// What a client had accepted before it lost its leases is kept, whatever has become of the room.
  void check_commit(QuotaId quota, const Amount& usage, bool is_catching_up) {
    for (Folder* folder : {&outer_, &inner_}) {
      if (raw(quota) != raw(folder->inode)) {
        continue;
      }
      Amount allowed = std::exchange(folder->committed, usage);
      folder->late = folder->late + (is_catching_up ? (usage - allowed).positive() : Amount());
      for (const Setting& setting : folder->settings) {
        allowed =
            setting.superseded == Instant::max() ? allowed.at_least(setting.limits + folder->late) : allowed;
      }
      require(is_catching_up || usage.fits_in(allowed),
              fmt::format("{} has grown past its quota, to {} bytes and {} inodes", folder->path, usage.bytes,
                          usage.inodes));
    }
  }

  /// Whether all that may have been in the folder since then would pass a limit that it may have had.
  [[nodiscard]] bool may_be_full(const Folder& folder, const Amount& wanted, Instant since) const {
    Amount used{.inodes = &folder == &outer_ ? 1 : 0};
    for (const Claim& claim : claims_) {
      const bool is_gone = claim.removed && claim.removed->given < since && claim.removed->must_last() &&
                           !server_.has_missed(claim.machine->name, since);
      if (!is_gone && (&folder == &outer_ || claim.folder == &folder)) {
        used = used + claim.amount;
      }
    }
    return std::ranges::any_of(folder.settings, [&](const Setting& setting) {
      return setting.superseded >= since && !wanted.fits_in(setting.limits - (used - wanted));
    });
  }

  /// False if the call was refused for its quota, and rightly.
  template <typename Call>
  Result<bool> spend(Claim& claim, const Amount& wanted, const Call& call) {
    const Instant began = now();
    claim.amount = claim.amount + wanted;
    const auto done = call();
    if (done || done.error().code != EDQUOT) {
      HITHER_TRY(done);
      return true;
    }

    require(may_be_full(*claim.folder, wanted, began) || may_be_full(outer_, wanted, began),
            fmt::format("{} is refused {} bytes and {} inodes in {} while there is room", claim.machine->name,
                        wanted.bytes, wanted.inodes, claim.folder->path));
    claim.amount = claim.amount - wanted;
    return false;
  }

  Result<void> write(Program& program, Claim& claim) {
    HITHER_ASSIGN(bool accepted, spend(claim, {.inodes = 1},
                                       [&] { return program.make(claim.folder->inode, claim.name, false); }));
    if (!accepted) {
      return {};
    }
    HITHER_ASSIGN(Program::File file, program.open(claim.folder->inode, claim.name));
    const Amount bytes{.bytes = up_to(kLargestFile)};
    HITHER_ASSIGN(accepted, spend(claim, bytes, [&] { return program.write(file, content_of(bytes)); }));
    Receipt receipt(program.machine);
    if (one_in(4)) {
      HITHER_TRY(program.sync(file));
      receipt.synced = true;
    }
    file.reset();
    claim.written = receipt;
    return {};
  }

  Result<void> clone(Program& program, Claim& claim) {
    proto::Command command = command_at(claim.folder->path + "/" + claim.name);
    command.mutable_clone_from()->set_path("template");
    const Result<bool> accepted = spend(claim, kTemplate, [&] { return program.run(command); });
    if (!accepted) {
      return accepted.error().code == EEXIST && server_.calendar_has_jumped ? Result<void>()
                                                                            : fail(accepted.error());
    }
    if (*accepted) {
      claim.written.emplace(program.machine).synced = true;
    }
    return {};
  }

  Result<void> remove_one(Program& program) {
    const auto claim = std::ranges::find_if(claims_, [&](const Claim& one) {
      return one.machine == &program.machine && one.written && !one.doomed;
    });
    if (claim == claims_.end()) {
      return {};
    }
    claim->doomed = true;
    Result<void> removed = program.remove(claim->folder->inode, claim->name);
    if (removed) {
      claim->removed.emplace(program.machine);
    }
    // It may have gone with the power, or lie in the journal of a dead mount.
    return !removed && removed.error().code == ENOENT && program.machine.crashes != 0 ? Result<void>()
                                                                                      : removed;
  }

  ServerMachine& server_;
  Folder outer_{.path = "quotas"};
  Folder inner_{.path = "quotas/inner"};
  std::deque<Claim> claims_;
};

}  // namespace

std::unique_ptr<Workload> make_quotas(ServerMachine& server) { return std::make_unique<Quotas>(server); }

}  // namespace hither::simulation
