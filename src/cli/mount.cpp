#include "cli/mount.h"

#include <poll.h>
#include <sys/stat.h>

#include "base/log.h"
#include "cli/client_process.h"
#include "cli/detach.h"
#include "cli/mount_link.h"
#include "cli/mount_point.h"

namespace hither::cli {
namespace {

/// By its source, because the mount may have been moved, bound elsewhere or covered by another.
Result<void> detach_everywhere(const std::string& source) {
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  Result<void> outcome;
  for (const MountEntry& entry : table.entries()) {
    if (entry.source == source && table.holding(entry.point) == &entry) {
      const Result<void> detached = detach(entry.point, Detach::kLazily);
      outcome = outcome ? detached : outcome;
    }
  }
  return outcome;
}

/// At a shutdown, programs are told to stop when the mount is, and need it for their last writes.
void await_last_close(const fuse::Mount& mount) {
  constexpr std::chrono::milliseconds kPatience{5000};
  const Instant deadline = BootClock::now() + kPatience;
  pollfd unmounted{.fd = mount.unmounted_event(), .events = POLLIN};
  for (Instant now = BootClock::now(); now < deadline; now = BootClock::now()) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - now);
    if (poll(&unmounted, 1, static_cast<int>(left.count())) > 0) {
      return;
    }
  }
  log::warn("programs still use the mount; their calls now fail, and their unsynced mmap stores are lost");
}

Result<void> serve_kernel(client::Client& client, const MountCommand& command, const client::Folders& folders,
                          const std::function<void()>& ready) {
  HITHER_ASSIGN(const int stop_signals, catch_stop_signals());
  // Again, because connecting takes time.
  HITHER_TRY(prepare_mount_point(command.mount_point, folders));
  HITHER_ASSIGN(const auto mount, fuse::Mount::start(client, command.mount_point, command.fuse));
  ready();
  // The last line of a start, after any warnings that `ready` prints.
  log::info("mounted '{}' at {}", command.name, command.mount_point);
  if (!await_event(mount->unmounted_event(), stop_signals)) {
    log::info("unmounting {}", command.mount_point);
    if (const Result<void> detached = detach_everywhere(command.fuse.source); !detached) {
      log::warn("{}", detached.error().describe());
    }
    await_last_close(*mount);
    log::info("sending what is unsent; another signal leaves that for the next mount");
  }
  return {};
}

Result<void> serve_mount(const MountCommand& command, const client::Folders& folders,
                         PassphraseSource& passphrase, const std::function<void()>& ready) {
  HITHER_TRY(serve_client(command, folders, passphrase, [&](MountService& service) {
    return serve_kernel(service.client(), command, folders, ready);
  }));
  log::info("unmounted {}; the server holds everything", command.mount_point);
  return {};
}

/// From outside the mount's process, which could not be killed while it waited for itself.
Result<void> check_answers(const std::string& point) {
  if (struct stat status{}; stat(point.c_str(), &status) != 0) {
    return fail_with_errno(point + " is mounted, but does not answer");
  }
  // Sending what an earlier mount left behind can meet conflicts.
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  HITHER_ASSIGN(const MountEntry mount, table.find_hither(point));
  HITHER_ASSIGN(const proto::MountReport report, ask_status(mount));
  for (const std::string& conflict : report.conflicts()) {
    tell(conflict);
  }
  return {};
}

}  // namespace

Result<void> run(const MountCommand& command) {
  HITHER_ASSIGN(PassphraseSource passphrase, PassphraseSource::find(command.passphrase_file));
  return mount_volume(command, passphrase);
}

Result<void> mount_volume(const MountCommand& command, PassphraseSource& passphrase) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, command.name));
  MountCommand complete = command;
  HITHER_ASSIGN(complete.mount_point, prepare_mount_point(command.mount_point, folders));
  complete_client(complete, folders, complete.mount_point);
  complete.fuse.source = make_source(command.name, profile.identity.key.id());
  const bool hides_files = !list_folder(complete.mount_point).value_or(std::vector<std::string>()).empty();
  const auto warn = [&] {
    warn_of_exposure(command, folders, profile, passphrase);
    if (hides_files) {
      tell(fmt::format("the files that were in {} are hidden until it is unmounted", complete.mount_point));
    }
  };
  if (command.foreground) {
    return serve_mount(complete, folders, passphrase, warn);
  }
  HITHER_TRY(
      start_client(fmt::format("{}/logs/mount-{}.log", folders.state, command.name), command.name, passphrase,
                   [&](const auto& ready) { return serve_mount(complete, folders, passphrase, ready); }));
  warn();
  return check_answers(complete.mount_point);
}

}  // namespace hither::cli
