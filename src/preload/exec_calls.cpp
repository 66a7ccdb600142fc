#include <alloca.h>

#include <cstdarg>

#include "preload/launch.h"
#include "preload/route.h"

namespace hither::preload {
namespace {

int execute(const Launch& what) {
  return fail(launch(what, [](const char* path, char* const* words, char* const* environment) {
    HITHER_REAL(execve)(path, words, environment);
    return errno;
  }));
}

/// For the calls that take their words one by one. With `has_environment`, that follows them.
int execute_listed(const char* first, va_list rest, bool has_environment,
                   Callback<int(char* const*, char* const*)> call) {
  va_list counted;
  va_copy(counted, rest);
  std::size_t count = 1;
  for (const char* word = first; word != nullptr; word = va_arg(counted, const char*)) {
    ++count;
  }
  va_end(counted);
  auto** words = static_cast<char**>(alloca(count * sizeof(char*)));
  words[0] = const_cast<char*>(first);
  for (std::size_t index = 1; index < count; ++index) {
    words[index] = va_arg(rest, char*);
  }
  return call(words, has_environment ? va_arg(rest, char**) : environ);
}

}  // namespace

HITHER_HOOK(int, execve, const char* path, char* const* words, char* const* environment) {
  return mounts().empty() ? HITHER_REAL(execve)(path, words, environment)
                          : execute({path, words, environment});
}
HITHER_HOOK(int, execv, const char* path, char* const* words) { return hook::execve(path, words, environ); }

HITHER_HOOK(int, execvpe, const char* name, char* const* words, char* const* environment) {
  return mounts().empty() ? HITHER_REAL(execvpe)(name, words, environment)
                          : execute({name, words, environment, true, true});
}
HITHER_HOOK(int, execvp, const char* name, char* const* words) { return hook::execvpe(name, words, environ); }

HITHER_HOOK(int, execveat, int folder, const char* path, char* const* words, char* const* environment,
            int flags) {
  const auto start = [&](const char*, char* const* list, char* const* settings) {
    HITHER_REAL(execveat)(folder, path, list, settings, flags);
    return errno;
  };
  if (mounts().empty() || path == nullptr || (path[0] == '\0' && (flags & AT_EMPTY_PATH) == 0)) {
    return fail(start(path, words, environment));
  }
  const bool is_whole = folder == AT_FDCWD || path[0] == '/';
  if (!is_whole && !look_up(folder).is_remote()) {
    return fail(launch_unseen(words, environment, start));
  }
  Path whole;
  if (!(is_whole ? whole.assign({path})
                 : whole.assign({"/dev/fd/", Decimal(folder), path[0] == '\0' ? "" : "/", path}))) {
    return fail(ENAMETOOLONG);
  }
  if (struct stat status{}; (flags & AT_SYMLINK_NOFOLLOW) != 0 &&
                            fstatat(folder, path, &status, flags) == 0 && S_ISLNK(status.st_mode)) {
    return fail(ELOOP);
  }
  return execute({whole.c_str(), words, environment});
}
HITHER_HOOK(int, fexecve, int descriptor, char* const* words, char* const* environment) {
  return descriptor < 0 ? fail(EINVAL) : hook::execveat(descriptor, "", words, environment, AT_EMPTY_PATH);
}

HITHER_HOOK(int, execl, const char* path, const char* first, ...) {
  va_list rest;
  va_start(rest, first);
  const int result =
      execute_listed(first, rest, false, [&](auto... lists) { return hook::execve(path, lists...); });
  va_end(rest);
  return result;
}
HITHER_HOOK(int, execle, const char* path, const char* first, ...) {
  va_list rest;
  va_start(rest, first);
  const int result =
      execute_listed(first, rest, true, [&](auto... lists) { return hook::execve(path, lists...); });
  va_end(rest);
  return result;
}
HITHER_HOOK(int, execlp, const char* name, const char* first, ...) {
  va_list rest;
  va_start(rest, first);
  const int result =
      execute_listed(first, rest, false, [&](auto... lists) { return hook::execvpe(name, lists...); });
  va_end(rest);
  return result;
}

/// How `hither run` starts its command, after loading the library and setting the environment. Returns an
/// errno, or 0 after saying that the program is static.
HITHER_HOOK(int, hither_launch, char* const* words) {
  reload_mounts();
  refuse_static_programs();
  hook::execvp(words[0], words);
  return errno == kStaticProgram ? 0 : errno;
}

}  // namespace hither::preload
