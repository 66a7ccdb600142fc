#include "cli/detach.h"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <system_error>
#include <vector>

#include "base/file.h"

namespace hither::cli {
namespace {

Failure busy(const std::string& mount_point) {
  return fail(EBUSY,
              fmt::format("{0} is busy; close its files and leave its folders ('fuser -vm {0}' shows who "
                          "uses it), then try again",
                          mount_point));
}

/// Without Hither's own variables, which may hold a passphrase.
std::vector<char*> child_environment() {
  std::vector<char*> kept;
  for (char** variable = environ; *variable != nullptr; ++variable) {
    if (!std::string_view(*variable).starts_with("HITHER_")) {
      kept.push_back(*variable);
    }
  }
  kept.push_back(nullptr);
  return kept;
}

Result<void> run_fusermount(std::string mount_point, Detach how) {
  const Descriptor complaints(memfd_create("fusermount3", MFD_CLOEXEC));
  std::string program = "fusermount3";
  std::string flags = how == Detach::kLazily ? "-uz" : "-u";
  const std::array<char*, 4> words{program.data(), flags.data(), mount_point.data(), nullptr};

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, complaints.get(), STDERR_FILENO);
  pid_t child = 0;
  const int error =
      posix_spawnp(&child, program.c_str(), &actions, nullptr, words.data(), child_environment().data());
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) {
    return fail(error, fmt::format("cannot run fusermount3 ({}); install the package fuse3",
                                   std::generic_category().message(error)));
  }
  int status = 0;
  TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
  const std::string said = read_file(fmt::format("/proc/self/fd/{}", complaints.get())).value_or("");
  if (status == 0) {
    return {};
  }
  if (said.ends_with(" busy\n")) {
    return busy(mount_point);
  }
  const char* cure = access("/etc/mtab", F_OK) == 0 ? "run this as the user who mounted it"
                                                    : "as root, run 'ln -s /proc/self/mounts /etc/mtab'";
  return fail(EPERM,
              fmt::format("cannot unmount {} ({}); {}", mount_point, said.substr(0, said.find('\n')), cure));
}

}  // namespace

Result<void> detach(const std::string& mount_point, Detach how) {
  if (umount2(mount_point.c_str(), UMOUNT_NOFOLLOW | (how == Detach::kLazily ? MNT_DETACH : 0)) == 0) {
    return {};
  }
  if (errno == EPERM) {
    return run_fusermount(mount_point, how);
  }
  return errno == EBUSY ? busy(mount_point) : fail_with_errno("cannot unmount " + mount_point);
}

}  // namespace hither::cli
