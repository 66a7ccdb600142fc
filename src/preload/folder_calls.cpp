// Directory streams.
#include <dirent.h>
#include <pthread.h>

#include <cstdlib>
#include <new>

#include "preload/open_calls.h"

namespace hither::preload {
namespace {

constexpr int kFolderFlags = O_RDONLY | O_DIRECTORY | O_CLOEXEC;

struct Stream {
  static constexpr int kMark = -0x4854;

  int mark = kMark;  ///< Where libc's own has its descriptor.
  int descriptor = -1;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  off_t position = 0;
  std::size_t next = 0;
  std::size_t end = 0;
  alignas(dirent) std::array<char, 32 * 1024> entries;
};

/// Null for one of libc's.
Stream* own(DIR* stream) {
  int mark = 0;
  std::memcpy(&mark, stream != nullptr ? static_cast<void*>(stream) : &mark, sizeof mark);
  return mark == Stream::kMark ? reinterpret_cast<Stream*>(stream) : nullptr;
}

DIR* make_stream(int descriptor) {
  void* memory = malloc(sizeof(Stream));
  if (memory == nullptr) {
    return nullptr;
  }
  auto* stream = new (memory) Stream;
  stream->descriptor = descriptor;
  return reinterpret_cast<DIR*>(stream);
}

class Turn {
 public:
  explicit Turn(Stream& stream) : mutex_(stream.mutex) { pthread_mutex_lock(&mutex_); }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  ~Turn() { pthread_mutex_unlock(&mutex_); }

 private:
  pthread_mutex_t& mutex_;
};

/// Null at the end, which leaves errno alone, and on a failure.
dirent* take_entry(Stream& stream) {
  if (stream.next == stream.end) {
    const int before = errno;
    const ssize_t got = getdents64(stream.descriptor, stream.entries.data(), stream.entries.size());
    if (got <= 0) {
      errno = got == 0 || errno == ENOENT ? before : errno;  // A removed folder is empty.
      return nullptr;
    }
    stream.next = 0;
    stream.end = static_cast<std::size_t>(got);
  }
  auto* entry = reinterpret_cast<dirent*>(&stream.entries[stream.next]);
  stream.next += entry->d_reclen;
  stream.position = entry->d_off;
  return entry;
}

}  // namespace

HITHER_HOOK(ssize_t, getdents64, int descriptor, void* into, size_t room) {
  const Entry entry = look_up(descriptor);
  if (!entry.is_remote()) {
    return HITHER_REAL(getdents64)(descriptor, into, room);
  }
  room = std::min(room, wire::kMostData);
  Ask ask{.head = {.verb = Verb::kList, .length = room}, .room = {static_cast<char*>(into), room}};
  return send(entry, ask) < 0 ? -1L : long{ask.reply.data_length};
}

HITHER_HOOK(DIR*, opendir, const char* path) {
  DIR* stream = nullptr;
  Ask ask = ask_to_open(kFolderFlags, 0);
  const long result = route({.path = path}, ask, [&](int, const char* rest) {
    stream = HITHER_REAL(opendir)(rest);
    return stream != nullptr ? 0 : -1;
  });
  if (ask.mount != nullptr && result >= 0) {
    stream = make_stream(note_opened(ask));
    if (stream == nullptr) {
      close(ask.received);
    }
  }
  return stream;
}

HITHER_HOOK(DIR*, fdopendir, int descriptor) {
  if (!look_up(descriptor).is_remote()) {
    return HITHER_REAL(fdopendir)(descriptor);
  }
  struct stat status{};
  if (fstat(descriptor, &status) != 0 || (!S_ISDIR(status.st_mode) && fail(ENOTDIR) != 0)) {
    return nullptr;
  }
  kernel(SYS_fcntl, descriptor, F_SETFD, FD_CLOEXEC);
  return make_stream(descriptor);
}

HITHER_HOOK(int, closedir, DIR* given) {
  Stream* stream = own(given);
  if (stream == nullptr) {
    return HITHER_REAL(closedir)(given);
  }
  const int descriptor = stream->descriptor;
  free(stream);
  return close(descriptor);
}

HITHER_HOOK(int, dirfd, DIR* given) {
  const Stream* stream = own(given);
  return stream != nullptr ? stream->descriptor : HITHER_REAL(dirfd)(given);
}

HITHER_HOOK(dirent*, readdir, DIR* given) {
  Stream* stream = own(given);
  if (stream == nullptr) {
    return HITHER_REAL(readdir)(given);
  }
  const Turn turn(*stream);
  return take_entry(*stream);
}
HITHER_ALIASES(readdir, readdir64);

HITHER_HOOK(int, readdir_r, DIR* given, dirent* into, dirent** result) {
  Stream* stream = own(given);
  if (stream == nullptr) {
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    return HITHER_REAL(readdir_r)(given, into, result);
  }
  const Turn turn(*stream);
  const KeptErrno kept;
  errno = 0;
  const dirent* entry = take_entry(*stream);
  *result = entry == nullptr ? nullptr : into;
  if (entry != nullptr) {
    std::memcpy(into, entry, offsetof(dirent, d_name) + std::strlen(entry->d_name) + 1);
  }
  return errno;
}
HITHER_ALIASES(readdir_r, readdir64_r);

HITHER_HOOK(long, telldir, DIR* given) {
  const Stream* stream = own(given);
  return stream != nullptr ? stream->position : HITHER_REAL(telldir)(given);
}

HITHER_HOOK(void, seekdir, DIR* given, long position) {
  Stream* stream = own(given);
  if (stream == nullptr) {
    return HITHER_REAL(seekdir)(given, position);
  }
  const Turn turn(*stream);
  lseek(stream->descriptor, position, SEEK_SET);
  stream->position = position;
  stream->next = stream->end = 0;
}

HITHER_HOOK(void, rewinddir, DIR* given) {
  own(given) != nullptr ? hook::seekdir(given, 0) : HITHER_REAL(rewinddir)(given);
}

}  // namespace hither::preload
