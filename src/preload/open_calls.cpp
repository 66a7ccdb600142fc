#include "preload/open_calls.h"

#include <sys/random.h>

#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <ctime>

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
namespace hither::preload {
namespace {

constexpr int kExposed = wire::kOpenExposed;

bool needs_mode(int flags) { return (flags & O_CREAT) != 0 || (flags & O_TMPFILE) == O_TMPFILE; }

/// Tries names until `make` does not fail with EEXIST.
int make_unique(char* pattern, int suffix_size, Callback<int()> make) {
  constexpr std::string_view kBlank = "XXXXXX";
  constexpr std::string_view kLetters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
  const std::string_view whole = pattern;
  const std::string_view stem = before(whole, whole.size() - static_cast<std::size_t>(suffix_size));
  if (suffix_size < 0 || static_cast<std::size_t>(suffix_size) > whole.size() || !stem.ends_with(kBlank)) {
    return fail(EINVAL);
  }
  const int before = errno;
  for (int tries = 0; tries < TMP_MAX; ++tries) {
    timespec now{};
    clock_gettime(CLOCK_MONOTONIC, &now);
    auto bits = static_cast<std::uint64_t>(now.tv_nsec);  // If the kernel has no randomness yet.
    kernel(SYS_getrandom, &bits, sizeof bits, GRND_NONBLOCK);
    for (char& letter : std::span(pattern, stem.size()).last(kBlank.size())) {
      letter = kLetters[bits % kLetters.size()];
      bits /= kLetters.size();
    }
    errno = before;
    if (const int made = make(); made >= 0 || errno != EEXIST) {
      return made;
    }
  }
  return -1;
}

}  // namespace

Target target_to_open(int folder, const char* path, int flags) {
  if ((flags & (O_CREAT | O_EXCL | O_PATH)) == (O_CREAT | O_EXCL)) {
    return {folder, path, Follow::kNever};
  }
  return {folder, path, (flags & O_NOFOLLOW) != 0 ? Follow::kNo : Follow::kYes, false,
          (flags & O_CREAT) != 0};
}

Ask ask_to_open(int flags, mode_t mode) {
  return {.head = {.verb = Verb::kOpen, .flags = static_cast<std::uint32_t>(flags), .mode = mode},
          .keeps_on_exec = (flags & O_CLOEXEC) == 0};
}

int open_at(int folder, const char* path, int flags, mode_t mode) {
  Ask ask = ask_to_open(flags, mode);
  const long result = route(target_to_open(folder, path, flags), ask, [&](int at, const char* rest) {
    return HITHER_REAL(openat)(at, rest, flags & ~kExposed, mode);
  });
  if (result < 0) {
    return -1;
  }
  if (ask.mount == nullptr) {
    note(narrow(result), Entry::local());
    return narrow(result);
  }
  const int descriptor = note_opened(ask);
  if (descriptor <= STDERR_FILENO && !expose(descriptor)) {  // It is stdio's now.
    const KeptErrno kept;
    close(descriptor);
    return -1;
  }
  return descriptor;
}

HITHER_HOOK(int, openat, int folder, const char* path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  const mode_t mode = needs_mode(flags) ? va_arg(rest, mode_t) : 0;
  va_end(rest);
  return open_at(folder, path, flags & ~kExposed, mode);
}
HITHER_ALIASES(openat, openat64);

HITHER_HOOK(int, open, const char* path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  const mode_t mode = needs_mode(flags) ? va_arg(rest, mode_t) : 0;
  va_end(rest);
  return open_at(AT_FDCWD, path, flags & ~kExposed, mode);
}
HITHER_ALIASES(open, open64, __open, __open64);

HITHER_HOOK(int, __openat_2, int folder, const char* path, int flags) {
  if (needs_mode(flags)) {
    tell({"the program made a file and gave no mode"});
    abort();
  }
  return open_at(folder, path, flags & ~kExposed, 0);
}
HITHER_ALIASES(__openat_2, __openat64_2);

HITHER_HOOK(int, __open_2, const char* path, int flags) { return hook::__openat_2(AT_FDCWD, path, flags); }
HITHER_ALIASES(__open_2, __open64_2);

HITHER_HOOK(int, creat, const char* path, mode_t mode) {
  return open_at(AT_FDCWD, path, O_WRONLY | O_CREAT | O_TRUNC, mode);
}
HITHER_ALIASES(creat, creat64);

HITHER_HOOK(int, mkostemps, char* pattern, int suffix_size, int flags) {
  return make_unique(pattern, suffix_size, [&] {
    return open_at(AT_FDCWD, pattern, (flags & ~O_ACCMODE) | O_RDWR | O_CREAT | O_EXCL, S_IRUSR | S_IWUSR);
  });
}
HITHER_HOOK(int, mkostemp, char* pattern, int flags) { return hook::mkostemps(pattern, 0, flags); }
HITHER_HOOK(int, mkstemps, char* pattern, int suffix_size) {
  return hook::mkostemps(pattern, suffix_size, 0);
}
HITHER_HOOK(int, mkstemp, char* pattern) { return hook::mkostemps(pattern, 0, 0); }
HITHER_ALIASES(mkostemps, mkostemps64);
HITHER_ALIASES(mkostemp, mkostemp64);
HITHER_ALIASES(mkstemps, mkstemps64);
HITHER_ALIASES(mkstemp, mkstemp64);

HITHER_HOOK(char*, mkdtemp, char* pattern) {
  return make_unique(pattern, 0, [&] { return mkdir(pattern, S_IRWXU); }) == 0 ? pattern : nullptr;
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
