#include <fmt/core.h>

#include "cli/commands.h"
#include "cli/mount_link.h"
#include "cli/quantities.h"
#include "cli/status_text.h"

namespace hither::cli {

Result<void> run(const SyncCommand& command) {
  const Instant began = BootClock::now();
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(command.path));
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, proto::MountRequest::SYNC));
  SendingDisplay display("still waiting, and Ctrl-C loses nothing");
  while (true) {
    HITHER_ASSIGN(const proto::MountReport report, link.next_report());
    if (report.done()) {
      return outcome_of(report);
    }
    if (command.timeout && BootClock::now() - began >= *command.timeout) {
      return fail(ETIMEDOUT,
                  fmt::format("gave up after {} with {} unsent; the mount keeps trying, and 'hither "
                              "status' shows how it goes",
                              format_duration(*command.timeout), describe_unsent(report)));
    }
    display.show(report);
  }
}

}  // namespace hither::cli
