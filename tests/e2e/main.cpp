// The tests run in a child of this process, which clears away their processes, mounts and files however they
// end. As root they also get a mount namespace of their own, so that no mount outlives even a SIGKILL, and
// so that they see no volume but their own.
#include <gtest/gtest.h>
#include <mntent.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <memory>

#include "e2e/files.h"
#include "e2e/process.h"
#include "support/temp_folder.h"

namespace hither::e2e {
namespace {

int run_tests(const std::string& scratch) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  setenv("TMPDIR", scratch.c_str(), 1);  // NOLINT(concurrency-mt-unsafe): there is one thread so far.
  umask(022);
  return RUN_ALL_TESTS();
}

/// The exit code of `tests`, or 1 if a signal ends it or asks us to stop.
int await_end(pid_t tests, const sigset_t& signals) {
  while (TEMP_FAILURE_RETRY(sigwaitinfo(&signals, nullptr)) == SIGCHLD) {
    if (int status = 0; waitpid(tests, &status, WNOHANG) == tests) {
      if (WIFEXITED(status)) {
        return WEXITSTATUS(status);
      }
      std::fprintf(stderr, "the tests were ended by signal %d\n", WTERMSIG(status));
      break;
    }
  }
  return 1;
}

/// The namespace, which must be private, begins with copies of the user's mounts and of other suites'. Those
/// would show in `hither status`, and would keep the originals from ending.
void drop_inherited_volumes() {
  const std::string program = std::filesystem::read_symlink("/proc/self/exe");
  const std::string scratch = std::filesystem::canonical(std::filesystem::temp_directory_path()) / "";
  const std::unique_ptr<FILE, int (*)(FILE*)> table(setmntent("/proc/self/mounts", "r"), endmntent);
  HITHER_CHECK(table != nullptr);
  Names points;
  while (const mntent* entry = getmntent(table.get())) {  // NOLINT(concurrency-mt-unsafe): one thread.
    if (std::string_view(entry->mnt_type) == "fuse.hither") {
      points.emplace_back(entry->mnt_dir);
    }
  }
  for (const std::string& point : points) {
    if (!program.starts_with(point + "/") && !scratch.starts_with(point + "/")) {
      umount2(point.c_str(), MNT_DETACH);
    }
  }
}

int supervise() {
  if (unshare(CLONE_NEWNS) == 0 && mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) == 0) {
    drop_inherited_volumes();
  }
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  const TempFolder folder;
  const std::string scratch = std::filesystem::canonical(folder.path());
  chmod(scratch.c_str(), 0711);  // Some tests act as other users.

  sigset_t signals;
  sigset_t before;
  sigemptyset(&signals);
  for (const int number : {SIGCHLD, SIGHUP, SIGINT, SIGTERM}) {
    sigaddset(&signals, number);
  }
  pthread_sigmask(SIG_BLOCK, &signals, &before);
  const pid_t tests = fork();
  HITHER_CHECK(tests >= 0);
  if (tests == 0) {
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    const int status = run_tests(scratch);
    std::fflush(nullptr);
    _exit(status);
  }
  const int status = await_end(tests, signals);
  end_descendants();
  detach_mounts_below(scratch);
  return status;
}

}  // namespace
}  // namespace hither::e2e

int main(int count, char** words) {
  ::testing::InitGoogleTest(&count, words);
  return hither::e2e::supervise();
}
