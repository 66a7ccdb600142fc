#include "cli/child.h"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "base/file.h"

namespace hither::cli {
namespace {

/// The terminal signals the child too, except that a hang-up goes only to the session's leader.
bool is_for_child(const siginfo_t& signal, pid_t child) {
  return signal.si_code <= 0 ? signal.si_pid != child : signal.si_signo == SIGHUP && getsid(0) == getpid();
}

}  // namespace

Result<int> run_child(const std::function<int()>& become) {
  sigset_t passed;
  sigset_t before;
  sigfillset(&passed);
  for (const int stops : {SIGTSTP, SIGTTIN, SIGTTOU}) {  // A shell is to see the whole job stop.
    sigdelset(&passed, stops);
  }
  pthread_sigmask(SIG_BLOCK, &passed, &before);
  const auto on_child = std::signal(SIGCHLD, SIG_DFL);
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    std::signal(SIGCHLD, on_child);
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    _exit(getppid() == parent ? become() : 1);
  }
  if (child < 0) {
    return fail_with_errno("cannot start a process");
  }
  int status = 0;
  while (waitpid(child, &status, WNOHANG) != child) {
    if (siginfo_t signal{}; sigwaitinfo(&passed, &signal) > 0 && is_for_child(signal, child)) {
      kill(child, signal.si_signo);
    }
  }
  // One that has ended the child must not cut short what comes after it.
  for (const timespec now{}; sigtimedwait(&passed, nullptr, &now) > 0;) {
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return status;
}

void end_like(int status) {
  constexpr int kSignalBase = 128;
  if (WIFSIGNALED(status)) {
    const rlimit no_core{};
    setrlimit(RLIMIT_CORE, &no_core);
    std::signal(WTERMSIG(status), SIG_DFL);
    std::raise(WTERMSIG(status));
  }
  _exit(WIFEXITED(status) ? WEXITSTATUS(status) : kSignalBase + WTERMSIG(status));
}

}  // namespace hither::cli
