// The calls that give paths, and the working directory.
#include <cstdlib>

#include "preload/route.h"
#include "preload/working_folder.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
extern "C" [[noreturn]] void __chk_fail();

namespace hither::preload {
namespace {

/// Routes a call whose answer, in a volume, is the target's whole path. That is then in `found`.
long find_path(const Target& target, Path& found, LocalCall local) {
  Ask ask{.head = {.verb = Verb::kPathOf, .length = found.room().size()}, .room = found.room()};
  const long result = route(target, ask, local);
  if (ask.mount == nullptr) {
    return result;
  }
  found.resize(result < 0 ? 0 : ask.reply.data_length);
  if (result < 0 ? errno == ERANGE : !found.splice(ask.mount->point, found.view())) {
    return fail(ENAMETOOLONG);
  }
  return result;
}

ssize_t copy_out(std::string_view text, char* into, std::size_t room) {
  text = before(text, room);
  std::memcpy(into, text.data(), text.size());
  return static_cast<ssize_t>(text.size());
}

[[gnu::noinline]] ssize_t read_own_link(const char* path, char* into, std::size_t room) {
  Path found;
  if (find_path({.path = path}, found, [](int, const char*) { return fail(ENOENT); }) >= 0) {
    return copy_out(found.view(), into, room);
  }
  return HITHER_REAL(readlink)(path, into, room);  // It has been removed, as the kernel's says too.
}

/// /proc/self/exe leads to the agent's copy of a program.
[[gnu::noinline]] ssize_t read_program_link(const char* path, char* into, std::size_t room) {
  Path found;
  const ssize_t size = HITHER_REAL(readlink)(path, found.room().data(), found.room().size());
  if (size < 0) {
    return -1;
  }
  found.resize(static_cast<std::size_t>(size));
  std::string_view rest = found.view();
  if (const Mount* mount = find_original(rest)) {
    constexpr std::string_view kReplaced = " (deleted)";
    found.splice(mount->point,
                 before(rest, rest.size() - (rest.ends_with(kReplaced) ? kReplaced.size() : 0)));
  }
  return copy_out(found.view(), into, room);
}

int enter(const Target& target, LocalCall local) {
  Ask ask{.head = {.verb = Verb::kEnter}, .data = kFolderSuffix, .is_tagged = true};
  const long result = route(target, ask, local);
  if (ask.mount == nullptr) {
    forget_working_folder();
    return narrow(result);
  }
  if (ask.reply.error != 0 || ask.received < 0) {
    return -1;
  }
  const long changed = kernel(SYS_fchdir, ask.received);
  kernel(SYS_close, ask.received);
  if (changed < 0) {
    return fail(-changed);
  }
  note_working_folder({.mount = ask.mount, .inode = static_cast<std::uint64_t>(ask.reply.value)});
  return 0;
}

}  // namespace

HITHER_HOOK(ssize_t, readlinkat, int folder, const char* path, char* into, size_t room) {
  if (narrow(static_cast<long>(room)) <= 0 || path == nullptr) {
    return HITHER_REAL(readlinkat)(folder, path, into, room);
  }
  if (is_own_link(path)) {
    return read_own_link(path, into, room);
  }
  if (const std::string_view text = path; text.starts_with("/proc/") && text.ends_with("/exe")) {
    return read_program_link(path, into, room);
  }
  Ask ask{.head = {.verb = Verb::kReadLink, .length = std::min<std::size_t>(room, PATH_MAX)},
          .room = {into, room}};
  const long result =
      route({folder, path, Follow::kNo, folder != AT_FDCWD}, ask,
            [&](int at, const char* rest) { return HITHER_REAL(readlinkat)(at, rest, into, room); });
  return ask.mount != nullptr && result >= 0 ? ask.reply.data_length : result;
}
HITHER_HOOK(ssize_t, readlink, const char* path, char* into, size_t room) {
  return hook::readlinkat(AT_FDCWD, path, into, room);
}
HITHER_HOOK(ssize_t, __readlinkat_chk, int folder, const char* path, char* into, size_t size, size_t room) {
  return size <= room ? hook::readlinkat(folder, path, into, size) : (__chk_fail(), -1);
}
HITHER_HOOK(ssize_t, __readlink_chk, const char* path, char* into, size_t size, size_t room) {
  return hook::__readlinkat_chk(AT_FDCWD, path, into, size, room);
}

HITHER_HOOK(char*, realpath, const char* path, char* into) {
  Path found;
  char* local = nullptr;
  const long result = find_path({.path = path}, found, [&](int, const char* rest) {
    local = HITHER_REAL(realpath)(rest, into);
    return local != nullptr ? 0 : -1;
  });
  if (result < 0) {
    return nullptr;
  }
  if (local != nullptr) {  // Through /proc/self/exe it can be a copy of a program.
    std::string_view rest = local;
    const Mount* mount = find_original(rest);
    if (mount == nullptr || !found.assign({mount->point, rest})) {
      return local;
    }
    free(into == nullptr ? local : nullptr);
  }
  return into != nullptr ? std::strcpy(into, found.c_str()) : strdup(found.c_str());
}
HITHER_HOOK(char*, __realpath_chk, const char* path, char* into, size_t room) {
  return room >= PATH_MAX ? hook::realpath(path, into) : (__chk_fail(), nullptr);
}
HITHER_HOOK(char*, canonicalize_file_name, const char* path) { return hook::realpath(path, nullptr); }

HITHER_HOOK(char*, getcwd, char* into, size_t room) {
  const WorkingFolder working = mounts().empty() ? WorkingFolder() : working_folder();
  if (working.mount == nullptr || (into != nullptr && room == 0)) {
    return HITHER_REAL(getcwd)(into, room);
  }
  // A path can be longer than PATH_MAX here.
  const std::string_view point = working.mount->point;
  const Scratch rest(wire::kMostData);
  Ask ask{.head = {.verb = Verb::kPathOf,
                   .length = rest.room().size(),
                   .place = {.base = working.inode, .start = wire::Start::kInode}},
          .room = rest.room()};
  if (send(*working.mount, ask) < 0) {
    return nullptr;
  }
  const std::size_t size = point.size() + ask.reply.data_length + 1;
  if (room != 0 && room < size) {
    errno = ERANGE;
    return nullptr;
  }
  into = into != nullptr ? into : static_cast<char*>(malloc(std::max(room, size)));
  if (into != nullptr) {
    std::memcpy(mempcpy(into, point.data(), point.size()), rest.as<char>(), ask.reply.data_length);
    into[size - 1] = '\0';
  }
  return into;
}
HITHER_HOOK(char*, __getcwd_chk, char* into, size_t size, size_t room) {
  return size <= room ? hook::getcwd(into, size) : (__chk_fail(), nullptr);
}
HITHER_HOOK(char*, getwd, char* into) { return hook::getcwd(into, PATH_MAX); }
HITHER_HOOK(char*, __getwd_chk, char* into, size_t room) { return hook::getcwd(into, room); }

HITHER_HOOK(char*, get_current_dir_name) {
  const char* claimed = find_variable(environ, "PWD");
  struct stat here{};
  struct stat there{};
  const bool is_right = claimed != nullptr && stat(".", &here) == 0 && stat(claimed, &there) == 0 &&
                        here.st_dev == there.st_dev && here.st_ino == there.st_ino;
  return is_right ? strdup(claimed) : hook::getcwd(nullptr, 0);
}

HITHER_HOOK(int, chdir, const char* path) {
  return enter({.path = path}, [](int, const char* rest) { return HITHER_REAL(chdir)(rest); });
}

HITHER_HOOK(int, fchdir, int folder) {
  return folder < 0 ? fail(EBADF)
                    : enter(
                          {folder, "", Follow::kYes, true},
                          [](int at, const char*) { return HITHER_REAL(fchdir)(at); });
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
