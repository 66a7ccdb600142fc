#include <fcntl.h>
#include <fmt/core.h>
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <filesystem>
#include <sstream>

#include "base/file.h"
#include "cli/diagnosis.h"
#include "cli/own_mounts.h"
#include "cli/quantities.h"
#include "client/options.h"
#include "client/profile.h"

namespace hither::cli {
namespace {

using enum Diagnosis::Level;

constexpr std::uint64_t kLeastRoom = 16 * kMiB;

Diagnosis fuse_failure(std::string finding, std::string_view cure) {
  return {
      .check = "fuse",
      .level = kFailure,
      .finding = std::move(finding),
      .advice = fmt::format("{}; or do without FUSE, with 'hither run NAME MOUNTPOINT -- COMMAND'", cure)};
}

bool may_mount() {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  return syscall(SYS_capget, &header, sets.data()) == 0 &&
         (sets[0].effective & CAP_TO_MASK(CAP_SYS_ADMIN)) != 0;
}

/// Empty if there is none. libfuse looks where it was installed, and then in PATH.
std::string find_fusermount() {
  const char* path = secure_getenv("PATH");
  std::istringstream folders(fmt::format("/usr/bin:/bin:{}", path != nullptr ? path : ""));
  for (std::string folder; std::getline(folders, folder, ':');) {
    if (const std::string program = folder + "/fusermount3"; access(program.c_str(), X_OK) == 0) {
      return program;
    }
  }
  return "";
}

/// Of the folder, or of the one that it would be made in.
Result<std::uint64_t> writable_room(std::filesystem::path folder) {
  while (access(folder.c_str(), F_OK) != 0 && errno == ENOENT && folder.has_relative_path()) {
    folder = folder.parent_path();
  }
  struct statvfs usage{};
  if (access((folder / ".").c_str(), W_OK | X_OK) != 0 || statvfs(folder.c_str(), &usage) != 0) {
    return fail_with_errno("cannot write to " + folder.string());
  }
  return usage.f_files != 0 && usage.f_favail == 0 ? 0 : usage.f_bavail * usage.f_frsize;
}

struct Need {
  std::string_view use;
  std::string_view variable;  ///< That moves it.
  std::string_view flag;      ///< That bounds it.
  std::uint64_t size = 0;     ///< By default.
  Diagnosis::Level if_unusable = kFailure;
};

Diagnosis diagnose_disk(const std::string& folder, const Need& need) {
  Diagnosis found{.check = "disk", .subject = folder};
  const Result<std::uint64_t> room = writable_room(folder);
  if (!room) {
    found.level = need.if_unusable;
    found.finding = room.error().describe();
    found.advice = fmt::format("let this user write there, or set {} to another folder", need.variable);
    return found;
  }
  found.finding = fmt::format("{} free for {}", format_size(*room), need.use);
  if (*room < need.size) {
    found.level = *room < kLeastRoom ? need.if_unusable : kWarning;
    found.finding += fmt::format(", which may take {}", format_size(need.size));
    found.advice = fmt::format("free some space, set {} to a larger disk, or mount with a smaller {}",
                               need.variable, need.flag);
  }
  return found;
}

Diagnosis diagnose_mount(const MountStatus& status) {
  if (!status.report) {
    return Diagnosis::of_error("mount", status.title(), status.report.error());
  }
  const proto::MountReport& report = *status.report;
  if (report.ended()) {
    return Diagnosis::of_error("mount", status.title(), {.message = report.problem()});
  }
  Diagnosis found{.check = "mount", .subject = status.title()};
  if (!report.connected() || !report.problem().empty()) {
    found.level = kFailure;
    found.finding = fmt::format("{}, with {} unsent", describe_trouble(report), describe_unsent(report));
    found.advice = "put that right, and the mount goes on by itself; it keeps what is unsent";
  } else if (!report.conflicts().empty()) {
    found.level = kWarning;
    found.finding = "it had " + count_of(static_cast<std::uint64_t>(report.conflicts_size()), "conflict");
    found.advice = "look at the copies that 'hither status' lists";
  } else {
    found.finding = fmt::format("connected, with {} unsent", describe_unsent(report));
  }
  return found;
}

Diagnosis diagnose_volume_space(const std::string& point) {
  struct statvfs usage{};
  if (statvfs(point.c_str(), &usage) != 0) {
    return Diagnosis::of_error("disk", point, fail_with_errno("cannot ask for the volume's space").error());
  }
  const std::uint64_t room = usage.f_bavail * usage.f_frsize;
  const bool lacks_inodes = usage.f_files != 0 && usage.f_favail == 0;
  Diagnosis found{.check = "disk",
                  .subject = point,
                  .finding = fmt::format("{} free in the volume{}", format_size(room),
                                         lacks_inodes ? ", and no room for another file" : "")};
  // A small quota is not nearly full for being small.
  if (lacks_inodes || room == 0 || (room < kGiB && usage.f_bavail < usage.f_blocks / 20)) {
    found.level = lacks_inodes || room == 0 ? kFailure : kWarning;
    found.advice =
        "remove files, or have the server's operator raise the quota or free the disk ('hither gc')";
  }
  return found;
}

}  // namespace

Diagnosis diagnose_fuse() {
  const Result<Descriptor> device = open_file("/dev/fuse", O_RDWR);
  if (!device && device.error().code == EACCES) {
    return fuse_failure("this user may not open /dev/fuse", "as root, run 'chmod 666 /dev/fuse'");
  }
  constexpr unsigned kFuseDevice = 10U << 8U | 229U;
  if (struct stat status{}; !device || fstat(device->get(), &status) != 0 || status.st_rdev != kFuseDevice) {
    return fuse_failure(device ? "/dev/fuse is not the FUSE device" : device.error().describe(),
                        "as root, run 'modprobe fuse', or start the container with '--device /dev/fuse'");
  }
  if (may_mount()) {
    return {.check = "fuse", .finding = "/dev/fuse opens, and this user may mount"};
  }
  const std::string helper = find_fusermount();
  if (helper.empty()) {
    return fuse_failure("fusermount3 is missing", "install the package fuse3");
  }
  if (prctl(PR_CAPBSET_READ, CAP_SYS_ADMIN) == 0 || prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1) {
    return fuse_failure("no program here can get the privilege to mount",
                        "start the container with '--cap-add SYS_ADMIN', and without no-new-privileges");
  }
  if (struct stat status{}; stat(helper.c_str(), &status) != 0 || (status.st_mode & S_ISUID) == 0) {
    return fuse_failure(helper + " is not set-user-id", "install the package fuse3 again");
  }
  return {.check = "fuse", .finding = fmt::format("/dev/fuse opens, and {} is there to mount", helper)};
}

std::vector<Diagnosis> diagnose_disks(const client::Folders& folders) {
  const client::Options defaults;
  // Without its cache a mount is only slower.
  return {
      diagnose_disk(folders.state, {"unsent work", "XDG_STATE_HOME", "--dirty-size", defaults.dirty_size}),
      diagnose_disk(folders.cache,
                    {"the cache", "XDG_CACHE_HOME", "--cache-size", defaults.cache_size, kWarning})};
}

std::vector<Diagnosis> diagnose_mounts(const std::string& name) {
  const Result<MountTable> table = MountTable::read();
  if (!table) {
    return {Diagnosis::of_error("mount", "", table.error())};
  }
  std::vector<Diagnosis> found;
  const std::vector<MountStatus> mounts = ask_own_mounts(*table, proto::MountRequest::STATUS);
  if (std::string doubt = name.empty() ? left_behind(mounts) : ""; !doubt.empty()) {
    found.push_back(Diagnosis::of_error("mount", "", {.message = std::move(doubt)}));
    found.back().level = kWarning;
  }
  for (const MountStatus& status : mounts) {
    if (!name.empty() && status.mount.profile() != name) {
      continue;
    }
    found.push_back(diagnose_mount(status));
    if (status.report && status.report->connected() && !status.mount.point.empty()) {
      found.push_back(diagnose_volume_space(status.mount.point));
    }
  }
  return found;
}

}  // namespace hither::cli
