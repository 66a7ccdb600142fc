// The process's life, identity and children.
#include <grp.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <cstdio>
#include <cstdlib>

#include "preload/borrowing.h"
#include "preload/dial.h"
#include "preload/hook.h"
#include "preload/table.h"
#include "preload/working_folder.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
namespace hither::preload {
namespace {

[[gnu::constructor]] void start() {
  const KeptErrno kept;
  if (!mounts().empty()) {
    current_umask();
  }
  // Now, because finding it takes the loader's lock, and an allocator calls it with its own held.
  mmap(nullptr, 0, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  pthread_atfork(nullptr, nullptr, [] {
    loan = {};
    drop_lines();
  });
}

/// A child that exits closes its files without a word. Whoever has waited for it expects that to have
/// happened.
template <typename Result>
Result settled(Result result, bool has_reaped) {
  const KeptErrno kept;
  for (Mount& mount : mounts().first(has_reaped ? mounts().size() : 0)) {
    const wire::Bulletin* bulletin = mount.bulletin;
    if (bulletin != nullptr ? bulletin->unsettled != 0 : is_running(mount)) {
      Ask ask{.head = {.verb = Verb::kSettle}};
      send(mount, ask);
    }
  }
  return result;
}

pid_t settled(pid_t reaped) { return settled(reaped, reaped > 0); }

[[gnu::noinline]] auto prepare_to_lend() -> pid_t (*)() {
  if (!borrows_memory()) {
    loan = {.lender = kernel(SYS_getpid)};
  }
  return HITHER_REAL(vfork);
}

int as_new_identity(int result) {
  note_new_identity();
  return result;
}

}  // namespace

/// It ends in a jump, because the child would destroy a frame that the parent has yet to leave.
HITHER_HOOK(pid_t, vfork) { return prepare_to_lend()(); }
HITHER_ALIASES(vfork, __vfork);

HITHER_HOOK(int, daemon, int keeps_folder, int keeps_streams) {
  const int result = HITHER_REAL(daemon)(keeps_folder, keeps_streams);
  forget_working_folder();
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    note(stream, {});
  }
  return result;
}

HITHER_HOOK(pid_t, wait4, pid_t child, int* status, int options, rusage* usage) {
  return settled(HITHER_REAL(wait4)(child, status, options, usage));
}
HITHER_HOOK(pid_t, wait3, int* status, int options, rusage* usage) {
  return hook::wait4(-1, status, options, usage);
}
HITHER_HOOK(pid_t, waitpid, pid_t child, int* status, int options) {
  return settled(HITHER_REAL(waitpid)(child, status, options));
}
HITHER_HOOK(pid_t, wait, int* status) { return hook::waitpid(-1, status, 0); }
HITHER_HOOK(int, waitid, idtype_t type, id_t id, siginfo_t* facts, int options) {
  const int result = HITHER_REAL(waitid)(type, id, facts, options);
  return settled(result, result == 0);
}
HITHER_ALIASES(waitpid, __waitpid);
HITHER_ALIASES(wait, __wait);

HITHER_HOOK(int, system, const char* command) {
  return expose_inherited() ? settled(HITHER_REAL(system)(command), true) : -1;
}
HITHER_HOOK(FILE*, popen, const char* command, const char* mode) {
  return expose_inherited() ? HITHER_REAL(popen)(command, mode) : nullptr;
}
HITHER_HOOK(int, pclose, FILE* stream) { return settled(HITHER_REAL(pclose)(stream), true); }

HITHER_HOOK(mode_t, umask, mode_t mask) { return change_umask(mask); }

HITHER_HOOK(int, setuid, uid_t user) { return as_new_identity(HITHER_REAL(setuid)(user)); }
HITHER_HOOK(int, seteuid, uid_t user) { return as_new_identity(HITHER_REAL(seteuid)(user)); }
HITHER_HOOK(int, setreuid, uid_t real, uid_t user) {
  return as_new_identity(HITHER_REAL(setreuid)(real, user));
}
HITHER_HOOK(int, setresuid, uid_t real, uid_t user, uid_t saved) {
  return as_new_identity(HITHER_REAL(setresuid)(real, user, saved));
}
HITHER_HOOK(int, setgid, gid_t group) { return as_new_identity(HITHER_REAL(setgid)(group)); }
HITHER_HOOK(int, setegid, gid_t group) { return as_new_identity(HITHER_REAL(setegid)(group)); }
HITHER_HOOK(int, setregid, gid_t real, gid_t group) {
  return as_new_identity(HITHER_REAL(setregid)(real, group));
}
HITHER_HOOK(int, setresgid, gid_t real, gid_t group, gid_t saved) {
  return as_new_identity(HITHER_REAL(setresgid)(real, group, saved));
}
HITHER_HOOK(int, setgroups, size_t count, const gid_t* groups) {
  return as_new_identity(HITHER_REAL(setgroups)(count, groups));
}
HITHER_HOOK(int, initgroups, const char* user, gid_t group) {
  return as_new_identity(HITHER_REAL(initgroups)(user, group));
}

/// AddressSanitizer's runtime would refuse to come after this library, though that replaces no allocator.
HITHER_HOOK(const char*, __asan_default_options) { return "verify_asan_link_order=0"; }

/// For an agent that is started by a program with the library, and must not wait for itself.
HITHER_HOOK(void, hither_stand_down) {
  drop_lines();
  drop_mounts();
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
