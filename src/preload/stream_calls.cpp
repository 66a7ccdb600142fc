// stdio reads and writes inside libc, where no hook sees it, so its descriptors are exposed.
#include <cstdarg>
#include <cstdio>

#include "preload/open_calls.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
extern "C" int __vdprintf_chk(int, int, const char*, va_list);

namespace hither::preload {
namespace {

/// Those of open for a mode of fopen, or -1.
int flags_for(std::string_view mode) {
  mode = before(mode, mode.find(','));
  int flags = wire::kOpenExposed | (mode.contains('x') ? O_EXCL : 0) | (mode.contains('e') ? O_CLOEXEC : 0);
  if (mode.starts_with('r')) {
    return flags | (mode.contains('+') ? O_RDWR : O_RDONLY);
  }
  flags |= O_CREAT | (mode.contains('+') ? O_RDWR : O_WRONLY) | (mode.starts_with('a') ? O_APPEND : O_TRUNC);
  return mode.starts_with('w') || mode.starts_with('a') ? flags : -1;
}

int take_opened(const Ask& ask, int flags) {
  const int descriptor = note_opened(ask);
  if ((flags & (O_APPEND | O_ACCMODE)) == (O_APPEND | O_WRONLY)) {
    kernel(SYS_lseek, descriptor, 0L, SEEK_END);
  }
  return descriptor;
}

int descriptor_of(FILE* stream) {
  const KeptErrno kept;
  return stream == nullptr || mounts().empty() ? -1 : fileno(stream);
}

/// Runs a call in which libc closes the stream's descriptor.
bool closing(FILE* stream, Callback<bool()> call) {
  const int descriptor = descriptor_of(stream);
  const Entry entry = look_up(descriptor);
  if (!entry.is_remote()) {
    return call();
  }
  note(descriptor, Entry::local());
  if (call()) {
    return report_closed(entry);
  }
  const KeptErrno kept;
  report_closed(entry);
  return false;
}

FILE* reopen_locally(const char* path, const char* mode, FILE* stream) {
  FILE* reopened = nullptr;
  closing(stream, [&] { return (reopened = HITHER_REAL(freopen)(path, mode, stream)) != nullptr; });
  return reopened;
}

}  // namespace

HITHER_HOOK(FILE*, fopen, const char* path, const char* mode) {
  const int flags = flags_for(mode);
  if (flags < 0) {
    return HITHER_REAL(fopen)(path, mode);
  }
  FILE* stream = nullptr;
  Ask ask = ask_to_open(flags, DEFFILEMODE);
  const long result = route(target_to_open(AT_FDCWD, path, flags), ask, [&](int, const char* rest) {
    stream = HITHER_REAL(fopen)(rest, mode);
    return stream != nullptr ? 0 : -1;
  });
  if (ask.mount != nullptr && result >= 0) {
    stream = HITHER_REAL(fdopen)(take_opened(ask, flags), mode);
    if (const KeptErrno kept; stream == nullptr) {
      close(ask.received);
    }
  }
  return stream;
}
HITHER_ALIASES(fopen, fopen64, _IO_fopen);

HITHER_HOOK(FILE*, fdopen, int descriptor, const char* mode) {
  // libc would add O_APPEND without the agent's knowing.
  if (mode[0] == 'a' && look_up(descriptor).is_remote()) {
    if (const int flags = fcntl(descriptor, F_GETFL); flags >= 0 && (flags & O_APPEND) == 0) {
      fcntl(descriptor, F_SETFL, flags | O_APPEND);
      lseek(descriptor, 0, mode[1] == '+' ? SEEK_CUR : SEEK_END);
    }
  }
  return expose(descriptor) ? HITHER_REAL(fdopen)(descriptor, mode) : nullptr;
}
HITHER_ALIASES(fdopen, _IO_fdopen);

HITHER_HOOK(FILE*, freopen, const char* path, const char* mode, FILE* stream) {
  const int flags = flags_for(mode);
  Path own;
  if (path == nullptr && look_up(descriptor_of(stream)).is_remote()) {
    own.assign({"/dev/fd/", Decimal(descriptor_of(stream))});
    path = own.c_str();
  }
  Route route(target_to_open(AT_FDCWD, path, flags));
  if (flags < 0 || (route.settle() && route.mount() == nullptr)) {
    return reopen_locally(flags < 0 ? path : route.path(), mode, stream);
  }
  fflush(stream);  // Before the file is emptied, for it may be the same one.
  const int descriptor = open_at(AT_FDCWD, path, flags | O_CLOEXEC, DEFFILEMODE);
  const int error = errno;
  // libc resets the stream on another file, or closes it if it is given none.
  const std::array<char, 3> plain{mode[0], (flags & O_ACCMODE) == O_RDWR ? '+' : '\0'};
  FILE* reopened = reopen_locally(descriptor >= 0 ? "/dev/null" : "", plain.data(), stream);
  if (descriptor < 0) {
    errno = error;
    return nullptr;
  }
  if (reopened != nullptr && dup3(descriptor, fileno(reopened), flags & O_CLOEXEC) < 0) {
    reopened = nullptr;
  }
  const KeptErrno kept;
  close(descriptor);
  if (reopened != nullptr && (flags & O_ACCMODE) == O_WRONLY) {
    fseek(reopened, 0, SEEK_END);
  }
  return reopened;
}
HITHER_ALIASES(freopen, freopen64);

HITHER_HOOK(int, fclose, FILE* stream) {
  return closing(stream, [&] { return HITHER_REAL(fclose)(stream) == 0; }) ? 0 : EOF;
}
HITHER_ALIASES(fclose, _IO_fclose);

HITHER_HOOK(int, __vdprintf_chk, int descriptor, int level, const char* format, va_list values) {
  return expose(descriptor) ? HITHER_REAL(__vdprintf_chk)(descriptor, level, format, values) : -1;
}
HITHER_HOOK(int, vdprintf, int descriptor, const char* format, va_list values) {
  return expose(descriptor) ? HITHER_REAL(vdprintf)(descriptor, format, values) : -1;
}
HITHER_HOOK(int, __dprintf_chk, int descriptor, int level, const char* format, ...) {
  va_list values;
  va_start(values, format);
  const int result = hook::__vdprintf_chk(descriptor, level, format, values);
  va_end(values);
  return result;
}
HITHER_HOOK(int, dprintf, int descriptor, const char* format, ...) {
  va_list values;
  va_start(values, format);
  const int result = hook::vdprintf(descriptor, format, values);
  va_end(values);
  return result;
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
