// Syncing comes first, while the mount is still there to be used if the person changes their mind. Whatever
// is written between that and the unmount, the mount's process sends as it ends.
#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/detach.h"
#include "cli/mount_link.h"
#include "cli/process.h"
#include "cli/status_text.h"

namespace hither::cli {
namespace {

/// The kernel lets go of a mount at once, unless it is also mounted somewhere else.
constexpr std::chrono::seconds kReleasePatience{3};
constexpr std::chrono::seconds kExitPatience{5};

/// A sync of a mount that lives on elsewhere.
Result<void> leave_running(const MountEntry& mount) {
  HITHER_ASSIGN(const proto::MountReport report, sync_while_reachable(mount));
  if (!report.done()) {
    return fail(ETIMEDOUT,
                fmt::format("unmounted with {} unsent, because {}; the volume is still mounted elsewhere, "
                            "and keeps trying",
                            describe_unsent(report), describe_trouble(report)));
  }
  tell(fmt::format("{} is unmounted, and lives on in a bind mount or a container", mount.point));
  return outcome_of(report);
}

Result<void> detach_and_follow(const MountEntry& mount, bool impatient) {
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, proto::MountRequest::AWAIT_END, impatient));
  const OtherProcess process(link.process());
  HITHER_ASSIGN(proto::MountReport report, link.next_report());
  if (!report.ending()) {
    HITHER_TRY(detach(mount.point, Detach::kIfIdle));
  }
  const Instant detached = BootClock::now();
  ProgressLine progress;
  while (!report.done()) {
    HITHER_ASSIGN(report, link.next_report());
    if (!report.ending() && BootClock::now() - detached > kReleasePatience) {
      progress.clear();
      return leave_running(mount);
    }
    progress.show(describe_unsent(report) + " to send");
  }
  std::ignore = process.await_exit(kExitPatience);  // Only tidiness: it has already let go of everything.
  return outcome_of(report);
}

Result<void> clear_dead(const MountEntry& mount) {
  HITHER_TRY(detach(mount.point, Detach::kLazily));
  return fail(ENOTCONN,
              fmt::format("unmounted {0}, whose process had died; any work that it left unsent is kept on "
                          "this machine, and 'hither mount {1} {0}' sends it",
                          mount.point, mount.profile()));
}

}  // namespace

Result<void> run(const UnmountCommand& command) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(command.mount_point));
  if (mount.is_preloaded()) {
    return fail(EINVAL, fmt::format("{0} is shown by the preload library, and goes with the programs that "
                                    "use it; 'hither sync {0}' sends what they have written",
                                    mount.point));
  }
  if (table.resolve(command.mount_point).value_or("") != mount.point) {
    return fail(EINVAL, fmt::format("{} is inside a mount, not its top; run 'hither unmount {}'",
                                    command.mount_point, mount.point));
  }
  const Result<proto::MountReport> synced = sync_while_reachable(mount);
  if (!synced) {
    return synced.error().code == ENOTCONN ? clear_dead(mount) : fail(synced.error());
  }
  // The client reports a conflict only once, so it must reach the person whatever happens next.
  const Result<void> earlier = synced->ended() ? Result<void>() : outcome_of(*synced);
  const Result<void> ended =
      synced->done() && synced->ending() ? Result<void>() : detach_and_follow(mount, !synced->connected());
  if (!earlier && !ended) {
    tell(earlier.error().describe());
  }
  return ended ? earlier : ended;
}

}  // namespace hither::cli
