// The commands that an export answers, and why it refuses the others.

#include "net/messages.h"
#include "server/exported/export_host.h"
#include "server/sessions/place_finder.h"

namespace hither::server {
namespace {

using Command = proto::Command;

constexpr std::ptrdiff_t kMostErrandsOfConnection = 1024;
constexpr std::size_t kLongestCommand = 128 * kKiB;

class FolderPlaces final : public PlaceFinder {
 public:
  explicit FolderPlaces(FolderTree& tree) : tree_(tree) {}
  LeasedTree& tree_at(kv::Version /*version*/) override { return tree_; }

 private:
  Result<void> check_kept(kv::Version /*version*/) override { return export_has_no("snapshots or history"); }

  FolderTree& tree_;
};

Result<void> check_offered(const Command& command) {
  switch (command.kind_case()) {
    case Command::kDescribe:
    case Command::kFlush:
      return {};
    case Command::KIND_NOT_SET:
      return fail(ENOSYS, "this server does not know that command; upgrade it");
    case Command::kPublish:
      return fail(ENOTSUP,
                  "this volume is an exported folder, which cannot publish files atomically; "
                  "copy them through 'hither mount' or 'hither run'");
    case Command::kCloneFrom:
      return export_has_no("clones");
    case Command::kWatch:
      return export_has_no("history of changes to watch");
    case Command::kGetQuotas:
    case Command::kSetQuota:
      return export_has_no("quotas");
    default:
      return export_has_no("snapshots or history");
  }
}

}  // namespace

Result<proto::Outcome> ExportHost::describe_place(const Errand& errand) {
  const Command& command = errand.command;
  FolderPlaces places(tree_);
  if (errand.asker) {
    HITHER_ASSIGN(const Scope scope, scope_of(*errand.asker));
    places.confine(scope);
  }
  proto::Outcome outcome;
  HITHER_ASSIGN(*outcome.mutable_description(), describe(places, command.place(), command.describe()));
  const InodeId found{Rooting{places.top()}.inward(outcome.description().item().inode())};
  if (const Result<void> listed = tree_.mirror().check_listed(found);
      !listed && command.describe().has_list_from()) {
    return fail(listed.error().code, "the server cannot list " + places.path_of({.inode = found}) + ": " +
                                         listed.error().describe());
  }
  return outcome;
}

Result<void> ExportHost::dispatch(const Link& link, net::Frame& frame) {
  if (frame.verb != proto::VERB_COMMAND) {
    return SessionHost::dispatch(link, frame);
  }
  HITHER_ASSIGN(auto command, net::parse<Command>(frame));
  HITHER_TRY(check_offered(command));
  if (frame.message.size() > kLongestCommand ||
      std::ranges::count(errands_, link.get(), &Errand::owner) >= kMostErrandsOfConnection) {
    return fail(ENOBUFS, "this connection has too many commands under way, or one is too long");
  }
  run(
      std::move(command), link.get(),
      [link, header = net::make_reply(frame)](const Result<proto::Outcome>& outcome) {
        link->send(outcome ? net::make_reply(header, *outcome) : net::make_failure(header, outcome.error()));
      },
      asker_on(link));
  return {};
}

void ExportHost::run(Command command, const void* owner, Answer answer, std::optional<Asker> asker) {
  if (const Result<void> offered = check_offered(command); !offered) {
    answers_.emplace_back(std::move(answer), fail(offered.error()));
    return;
  }
  errands_.push_back({.command = std::move(command),
                      .owner = owner,
                      .answer = std::move(answer),
                      .asker = std::move(asker)});
}

/// A try can close a connection, so its errands leave the queue only in serve_errands().
void ExportHost::cancel(const void* owner) {
  for (Errand& errand : errands_) {
    errand.owner = errand.owner == owner ? nullptr : errand.owner;
  }
}

void ExportHost::disconnected(const Link& link) {
  cancel(link.get());
  SessionHost::disconnected(link);
}

void ExportHost::serve_errands(bool granting, Needs& awaited) {
  errands_.remove_if([&](Errand& errand) {
    auto outcome = errand.owner != nullptr && granting ? try_errand(errand) : std::nullopt;
    if (outcome && !*outcome && outcome->error().code == EACCES && errand.asker) {
      note_denial(audit_of(errand.asker->peer), "deny.command", {}, outcome->error());
    }
    if (outcome) {
      answers_.emplace_back(errand.answer, *std::move(outcome));
    } else if (errand.owner != nullptr) {
      add_needs(awaited, errand.needs);
      return false;
    }
    return true;
  });
}

/// Nothing while it must wait for clients.
std::optional<Result<proto::Outcome>> ExportHost::try_errand(Errand& errand) {
  if (errand.command.has_flush()) {
    if (!has_passed(errand.barrier, false) || !errand.barrier) {
      return std::nullopt;
    }
    proto::Outcome outcome;
    errand.barrier->name_unreachable(errand.asker && is_confined(errand.asker->peer),
                                     *outcome.mutable_unreachable());
    return outcome;
  }
  while (clear_way(nullptr, errand.needs, {})) {
    Needs blocked;
    tree_.set_observer([&](InodeId inode) {
      if (std::ranges::count(leases_.holders(inode), proto::LEASE_EXCLUSIVE, &LeaseTable::Holder::mode) !=
          0) {
        blocked[inode] = proto::LEASE_SHARED;
      }
    });
    Result<proto::Outcome> outcome = describe_place(errand);
    tree_.set_observer(nullptr);
    if (blocked.empty()) {
      return outcome;
    }
    add_needs(errand.needs, blocked);
  }
  return std::nullopt;
}

}  // namespace hither::server
