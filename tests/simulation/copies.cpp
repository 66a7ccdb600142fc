#include <fmt/core.h>

#include <algorithm>
#include <deque>

#include "fs/names.h"
#include "simulation/require.h"
#include "simulation/workloads.h"

namespace hither::simulation {
namespace {

constexpr std::ptrdiff_t kMostAtOnce = 4;

/// A snapshot or a clone that has been asked for. Any program may go on with it.
struct Order {
  std::string name;
  proto::Command command;
  std::string folder;       ///< That a clone is of.
  Order* source = nullptr;  ///< The snapshot that a clone comes out of.
  Copy copy;
  std::optional<proto::Outcome> outcome;
  bool has_been_read = false;
  bool doomed = false;
  bool deleted = false;

  [[nodiscard]] bool is_snapshot() const { return folder.empty(); }
};

class Copies final : public Workload {
 public:
  Copies(std::list<ClientMachine>& machines, ServerMachine& server,
         std::map<std::string, Workload*> originals)
      : machines_(machines), server_(server), originals_(std::move(originals)) {}

  void set_up(Program& program) override { clones_ = need(program.make(kRootInode, "clones", true)); }

  Result<void> step(Program& program) override {
    const bool adds =
        orders_.empty() || (one_in(2) && std::ranges::count(orders_, false, &Order::doomed) < kMostAtOnce);
    Order& order = adds ? add_order() : orders_[random_below(orders_.size())];
    Result<void> done;
    if (adds || !order.outcome || one_in(4)) {
      done = ask(program, order);
    }
    if (done) {
      done = !adds && order.outcome && !order.doomed && one_in(3) ? discard(program, order)
                                                                  : read(program, order);
    }
    return done ? done : fail(done.error().code, order.copy.title + ": " + done.error().describe());
  }

  void finish(Program& program) override {
    for (Order& order : orders_) {
      if (const Result<void> done = read(program, order); !done) {
        complain(order.copy.title + ": " + done.error().describe());
      }
    }
    proto::Command command;
    command.set_list_snapshots(true);
    for (const proto::Outcome listed = need(program.run(command));
         const proto::Snapshot& snapshot : listed.snapshots()) {
      if (const Order& order = *std::ranges::find(orders_, snapshot.name(), &Order::name); one_in(4)) {
        read_as_mount(program, order);
      }
      command.set_delete_snapshot(snapshot.name());
      need(program.run(command));
    }
  }

 private:
  Order& add_order() {
    Order* source = orders_.empty() ? nullptr : &orders_[random_below(orders_.size())];
    Order& order = orders_.emplace_back(Order{.name = fmt::format("copy-{}", orders_.size())});
    for (const ClientMachine& machine : machines_) {
      order.copy.unreachable.insert(&machine);  // Until the outcome says otherwise.
    }
    if (one_in(2)) {
      order.command = command_at({}, order.name);
      order.command.set_create_snapshot(order.name);
    } else {
      order.source = source != nullptr && source->is_snapshot() && source->has_been_read ? source : nullptr;
      // A token may be rescued into another folder, so only a snapshot can say what that one holds.
      const std::array<std::string_view, 3> folders{"registers", "appends", "tokens"};
      order.folder = folders.at(random_below(order.source != nullptr ? 3 : 2));
      order.command = command_at("clones/" + order.name, order.name);
      order.command.mutable_clone_from()->set_path(
          order.source != nullptr ? fmt::format("{}/{}/{}", fs::kShelfName, source->name, order.folder)
                                  : order.folder);
    }
    order.copy.title = (order.is_snapshot() ? "the snapshot " : "the clone ") + order.name;
    return order;
  }

  Result<void> ask(Program& program, Order& order) {
    const bool was_answered = order.outcome.has_value();
    const Result<proto::Outcome> outcome = program.run(order.command);
    const int code = outcome ? 0 : outcome.error().code;
    if (code == EEXIST || (outcome && was_answered && !outcome->repeated())) {
      require(server_.calendar_has_jumped, "the request for " + order.copy.title + " has acted twice");
      return {};
    }
    if ((code == ENOENT || code == ESTALE) && order.source != nullptr && order.source->doomed) {
      return {};
    }
    HITHER_TRY(outcome);
    if (!order.outcome) {
      order.outcome = *outcome;
      order.copy.answered = now();
      std::erase_if(order.copy.unreachable,
                    [&](const ClientMachine* machine) { return !names_as_unreachable(*outcome, *machine); });
    }
    return {};
  }

  Result<InodeId> find(Program& program, const Order& order) const {
    if (!order.is_snapshot()) {
      return program.find(clones_, order.name);
    }
    HITHER_ASSIGN(const InodeId shelf, program.find(kRootInode, std::string(fs::kShelfName)));
    return program.find(shelf, order.name);
  }

  Result<void> read(Program& program, Order& order) {
    const bool must_exist = order.outcome || order.has_been_read;
    const bool was_deleted = order.deleted;
    const Result<InodeId> top = find(program, order);
    if (!top && top.error().code == ENOENT) {
      require(!must_exist || order.doomed, order.copy.title + " is gone");
      return {};
    }
    Result<Tree> tree =
        top ? program.read_tree(*top, order.is_snapshot() ? "" : order.folder + "/") : fail(top.error());
    require(!top || !was_deleted || server_.calendar_has_jumped,
            order.copy.title + " is there after its deletion");
    // A snapshot that is being deleted may fail a read, but never answers it wrongly. If its request id has
    // been forgotten, its name may lead to a new one.
    if (order.doomed && (!tree || !order.is_snapshot() || server_.calendar_has_jumped)) {
      return {};
    }
    HITHER_TRY(tree);
    if (!std::exchange(order.has_been_read, true)) {
      order.copy.tree = *std::move(tree);
    } else {
      require(*tree == order.copy.tree, order.copy.title + " has changed");
    }
    judge(order);
    return {};
  }

  void judge(const Order& order) const {
    if (order.source != nullptr) {
      Tree wanted = order.source->copy.tree;
      std::erase_if(wanted, [&](const auto& one) {
        return !one.first.starts_with(order.folder + "/") || one.first == order.folder + "/";
      });
      require(order.copy.tree == wanted || (order.source->doomed && server_.calendar_has_jumped),
              order.copy.title + " differs from its source");
      return;
    }
    for (const auto& [folder, workload] : originals_) {
      if (order.is_snapshot() || folder == order.folder) {
        workload->check_copy(order.copy);
      }
    }
  }

  static void read_as_mount(Program& program, const Order& order) {
    std::unique_ptr<client::Client> mounted = program.machine.mount(order.name);
    const Tree tree =
        need(Program(program.machine, mounted->core(), program.remote, 0).read_tree(kRootInode));
    require(order.doomed || tree == order.copy.tree, order.copy.title + " has changed, in a mount of it");
    program.machine.unmount(std::move(mounted));
  }

  Result<void> discard(Program& program, Order& order) const {
    order.doomed = true;
    if (!order.is_snapshot()) {
      HITHER_ASSIGN(const InodeId top, find(program, order));
      HITHER_TRY(program.remove_all_in(top));
      return program.remove(clones_, order.name, true);
    }
    proto::Command command;
    command.set_delete_snapshot(order.name);
    if (const auto outcome = program.run(command);
        !outcome && (outcome.error().code != ENOENT || !server_.calendar_has_jumped)) {
      return fail(outcome.error());
    }
    order.deleted = true;
    return {};
  }

  const std::list<ClientMachine>& machines_;
  ServerMachine& server_;
  const std::map<std::string, Workload*> originals_;
  InodeId clones_{};
  std::deque<Order> orders_;
};

}  // namespace

std::unique_ptr<Workload> make_copies(std::list<ClientMachine>& machines, ServerMachine& server,
                                      std::map<std::string, Workload*> originals) {
  return std::make_unique<Copies>(machines, server, std::move(originals));
}

}  // namespace hither::simulation
