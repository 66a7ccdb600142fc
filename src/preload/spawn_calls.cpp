// libc carries out posix_spawn's file actions where no hook sees them. So they are recorded as they are
// added, and a spawn whose actions name a path or a folder becomes a vfork that goes through the hooks.
#include <fcntl.h>
#include <sched.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdlib>

#include "preload/launch.h"
#include "preload/open_calls.h"

namespace hither::preload {
namespace {

struct Action {
  enum class What : std::uint8_t {
    kClose,
    kCloseFrom,
    kCopy,
    kTakeTerminal,
    kOpen,
    kEnter,
    kEnterDescriptor
  };

  What what{};
  int descriptor = -1;
  int source = -1;
  int flags = 0;
  mode_t mode = 0;
  const char* path = "";
  Action* next = nullptr;
};

/// The list lies in the padding of libc's structure, which its init function clears.
Action* first_of(const posix_spawn_file_actions_t* actions) {
  Action* first = nullptr;
  if (actions != nullptr) {
    std::memcpy(static_cast<void*>(&first), actions->__pad, sizeof(void*));
  }
  return first;
}

void set_first(posix_spawn_file_actions_t* actions, Action* first) {
  std::memcpy(actions->__pad, static_cast<void*>(&first), sizeof(void*));
}

/// `outcome` is libc's.
int record(posix_spawn_file_actions_t* actions, int outcome, Action action) {
  const std::size_t path_size = std::strlen(action.path) + 1;
  auto* kept = static_cast<Action*>(outcome == 0 ? malloc(sizeof action + path_size) : nullptr);
  if (kept == nullptr) {
    return outcome != 0 ? outcome : ENOMEM;
  }
  action.path = static_cast<const char*>(std::memcpy(static_cast<void*>(kept + 1), action.path, path_size));
  *kept = action;
  Action* last = first_of(actions);
  while (last != nullptr && last->next != nullptr) {
    last = last->next;
  }
  last != nullptr ? void(last->next = kept) : set_first(actions, kept);
  return 0;
}

bool carry_out(const Action& action) {
  switch (action.what) {
    case Action::What::kClose:
      close(action.descriptor);
      return true;
    case Action::What::kCloseFrom:
      closefrom(action.descriptor);
      return true;
    case Action::What::kCopy:
      return (action.source == action.descriptor ? fcntl(action.source, F_SETFD, 0)
                                                 : dup2(action.source, action.descriptor)) >= 0;
    case Action::What::kTakeTerminal:
      return tcsetpgrp(action.descriptor, getpgrp()) == 0;
    case Action::What::kEnter:
      return chdir(action.path) == 0;
    case Action::What::kEnterDescriptor:
      return fchdir(action.descriptor) == 0;
    case Action::What::kOpen:
      break;
  }
  close(action.descriptor);
  const int opened = open_at(AT_FDCWD, action.path, action.flags, action.mode);
  return opened == action.descriptor ||
         (opened >= 0 && dup2(opened, action.descriptor) >= 0 && close(opened) == 0);
}

/// All but the signal mask, which goes in `mask`.
bool take_on(const posix_spawnattr_t* given, sigset_t& mask) {
  const posix_spawnattr_t none{};
  const posix_spawnattr_t* attributes = given != nullptr ? given : &none;
  short flags = 0;
  sigset_t defaults{};
  pid_t group = 0;
  int policy = 0;
  sched_param priority{};
  posix_spawnattr_getflags(attributes, &flags);
  posix_spawnattr_getsigdefault(attributes, &defaults);
  posix_spawnattr_getpgroup(attributes, &group);
  posix_spawnattr_getschedpolicy(attributes, &policy);
  posix_spawnattr_getschedparam(attributes, &priority);
  const auto lacks = [flags](int flag) { return (flags & flag) == 0; };
  if (!lacks(POSIX_SPAWN_SETSIGMASK)) {
    posix_spawnattr_getsigmask(attributes, &mask);
  }
  for (int number = 1; number < NSIG; ++number) {
    struct sigaction old{};
    const bool is_asked = !lacks(POSIX_SPAWN_SETSIGDEF) && sigismember(&defaults, number) == 1;
    if (sigaction(number, nullptr, &old) == 0 && (is_asked || old.sa_handler != SIG_IGN)) {
      signal(number, SIG_DFL);
    }
  }
  const bool is_scheduled = lacks(POSIX_SPAWN_SETSCHEDULER)
                                ? lacks(POSIX_SPAWN_SETSCHEDPARAM) || sched_setparam(0, &priority) == 0
                                : sched_setscheduler(0, policy, &priority) == 0;
  return is_scheduled && (lacks(POSIX_SPAWN_SETSID) || setsid() >= 0) &&
         (lacks(POSIX_SPAWN_SETPGROUP) || setpgid(0, group) == 0) &&
         (lacks(POSIX_SPAWN_RESETIDS) ||
          (kernel(SYS_setresgid, -1, getgid(), -1) == 0 && kernel(SYS_setresuid, -1, getuid(), -1) == 0));
}

[[noreturn, gnu::noinline]] void be_child(const Launch& what, const Action* actions,
                                          const posix_spawnattr_t* attributes, sigset_t mask,
                                          volatile int& error) {
  constexpr int kNotStarted = 127;
  bool is_ready = take_on(attributes, mask);
  for (const Action* action = actions; is_ready && action != nullptr; action = action->next) {
    is_ready = carry_out(*action);
  }
  const auto start = [&](const char* path, char* const* words, char* const* environment) {
    pthread_sigmask(SIG_SETMASK, &mask, nullptr);
    HITHER_REAL(execve)(path, words, environment);
    return errno;
  };
  error = is_ready ? launch(what, start) : errno;
  _exit(kNotStarted);
}

[[gnu::noinline]] int spawn_by_vfork(pid_t* started, const Launch& what, const Action* actions,
                                     const posix_spawnattr_t* attributes) {
  sigset_t all{};
  sigset_t old{};
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &old);
  volatile int error = 0;
  const pid_t child = vfork();
  if (child == 0) {
    be_child(what, actions, attributes, old, error);
  }
  if (child < 0) {
    error = errno;
  } else if (error != 0) {
    kernel(SYS_wait4, child, nullptr, 0, nullptr);
  } else if (started != nullptr) {
    *started = child;
  }
  pthread_sigmask(SIG_SETMASK, &old, nullptr);
  return error;
}

int spawn(pid_t* started, const Launch& what, const posix_spawn_file_actions_t* actions,
          const posix_spawnattr_t* attributes) {
  const KeptErrno kept;
  for (const Action* action = first_of(actions); action != nullptr; action = action->next) {
    if (peek(action->source).is_own() && !vacate(action->source)) {
      return EBADF;
    }
    if (action->what >= Action::What::kOpen) {
      return spawn_by_vfork(started, what, first_of(actions), attributes);
    }
    if (peek(action->source).kind() == Kind::kToken && !expose(action->source)) {
      return errno;
    }
  }
  return launch(what, [&](const char* path, char* const* words, char* const* environment) {
    return HITHER_REAL(posix_spawn)(started, path, actions, attributes, words, environment);
  });
}

using Actions = posix_spawn_file_actions_t;

}  // namespace

HITHER_HOOK(int, posix_spawn, pid_t* started, const char* path, const Actions* actions,
            const posix_spawnattr_t* attributes, char* const* words, char* const* environment) {
  return mounts().empty() ? HITHER_REAL(posix_spawn)(started, path, actions, attributes, words, environment)
                          : spawn(started, {path, words, environment}, actions, attributes);
}

HITHER_HOOK(int, posix_spawnp, pid_t* started, const char* name, const Actions* actions,
            const posix_spawnattr_t* attributes, char* const* words, char* const* environment) {
  return mounts().empty() ? HITHER_REAL(posix_spawnp)(started, name, actions, attributes, words, environment)
                          : spawn(started, {name, words, environment, true}, actions, attributes);
}

HITHER_HOOK(int, posix_spawn_file_actions_destroy, Actions* actions) {
  while (Action* first = first_of(actions)) {
    set_first(actions, first->next);
    free(first);
  }
  return HITHER_REAL(posix_spawn_file_actions_destroy)(actions);
}

HITHER_HOOK(int, posix_spawn_file_actions_addopen, Actions* actions, int descriptor, const char* path,
            int flags, mode_t mode) {
  return record(
      actions, HITHER_REAL(posix_spawn_file_actions_addopen)(actions, descriptor, path, flags, mode),
      {.what = Action::What::kOpen, .descriptor = descriptor, .flags = flags, .mode = mode, .path = path});
}

HITHER_HOOK(int, posix_spawn_file_actions_adddup2, Actions* actions, int source, int descriptor) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_adddup2)(actions, source, descriptor),
                {.what = Action::What::kCopy, .descriptor = descriptor, .source = source});
}

HITHER_HOOK(int, posix_spawn_file_actions_addclose, Actions* actions, int descriptor) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_addclose)(actions, descriptor),
                {.what = Action::What::kClose, .descriptor = descriptor});
}

HITHER_HOOK(int, posix_spawn_file_actions_addclosefrom_np, Actions* actions, int first) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_addclosefrom_np)(actions, first),
                {.what = Action::What::kCloseFrom, .descriptor = first});
}

HITHER_HOOK(int, posix_spawn_file_actions_addchdir_np, Actions* actions, const char* path) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_addchdir_np)(actions, path),
                {.what = Action::What::kEnter, .path = path});
}

HITHER_HOOK(int, posix_spawn_file_actions_addfchdir_np, Actions* actions, int folder) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_addfchdir_np)(actions, folder),
                {.what = Action::What::kEnterDescriptor, .descriptor = folder});
}

HITHER_HOOK(int, posix_spawn_file_actions_addtcsetpgrp_np, Actions* actions, int terminal) {
  return record(actions, HITHER_REAL(posix_spawn_file_actions_addtcsetpgrp_np)(actions, terminal),
                {.what = Action::What::kTakeTerminal, .descriptor = terminal});
}

}  // namespace hither::preload
