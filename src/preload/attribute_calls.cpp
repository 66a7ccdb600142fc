// The calls that change a file's mode, owner, size or times, and those of extended attributes.
#include <linux/limits.h>
#include <sys/time.h>
#include <sys/xattr.h>
#include <utime.h>

#include "preload/route.h"

namespace hither::preload {
namespace {

using What = wire::Changes::What;

Ask ask_for(const wire::Changes& changes) {
  return {.head = {.verb = Verb::kChange}, .data = bytes_of(changes)};
}

/// Unlike route() with an empty path, this refuses a descriptor of O_PATH.
long route_descriptor(int descriptor, Ask& ask, Callback<long()> local) {
  const Entry entry = look_up(descriptor);
  return entry.is_remote() ? send(entry, ask) : local();
}

int change(const Target& target, const wire::Changes& changes, LocalCall local) {
  Ask ask = ask_for(changes);
  return narrow(route(target, ask, local));
}

int change(int descriptor, const wire::Changes& changes, Callback<long()> local) {
  Ask ask = ask_for(changes);
  return narrow(route_descriptor(descriptor, ask, local));
}

wire::Changes to_changes(const timespec* times) {
  constexpr timespec kNow{.tv_nsec = UTIME_NOW};
  return {.what = What::kTimes,
          .times = {times != nullptr ? times[0] : kNow, times != nullptr ? times[1] : kNow}};
}

/// Null for the present.
const timespec* to_nanoseconds(const timeval* times, std::array<timespec, 2>& into) {
  constexpr long kMicroseconds = 1'000'000;
  for (std::size_t index = 0; times != nullptr && index < into.size(); ++index) {
    const timeval& time = times[index];
    into[index] = {time.tv_sec, time.tv_usec >= 0 && time.tv_usec < kMicroseconds ? time.tv_usec * 1000 : -1};
  }
  return times != nullptr ? into.data() : nullptr;
}

/// Longer names are refused by the agent, and a null one by the kernel.
std::string_view name_of(const char* name) { return name != nullptr ? before(name, XATTR_NAME_MAX + 1) : ""; }

Ask ask_to_get(Verb verb, const char* name, void* into, std::size_t room) {
  room = std::min<std::size_t>(room, XATTR_SIZE_MAX);
  return {.head = {.verb = verb, .length = room},
          .data = name_of(name),
          .room = {static_cast<char*>(into), room}};
}

Ask ask_to_remove(const char* name) {
  return {.head = {.verb = Verb::kRemoveAttribute}, .data = name_of(name)};
}

int set_attribute(const char* name, const void* value, std::size_t size, int flags,
                  Callback<long(Ask&)> call) {
  if (size > XATTR_SIZE_MAX || (value == nullptr && size != 0)) {
    return fail(size > XATTR_SIZE_MAX ? E2BIG : EFAULT);
  }
  const std::string_view text = name_of(name);
  const Scratch data(text.size() + 1 + size);
  if (!data) {
    return fail(ENOMEM);
  }
  std::memcpy(data.as<char>(), text.data(), text.size());
  std::memcpy(data.as<char>() + text.size() + 1, value, size);
  Ask ask{.head = {.verb = Verb::kSetAttribute, .flags = static_cast<std::uint32_t>(flags)},
          .data = {data.as<char>(), data.room().size()}};
  return narrow(call(ask));
}

Target link_at(const char* path) { return {.path = path, .follow = Follow::kNo}; }

}  // namespace

HITHER_HOOK(int, fchmodat, int folder, const char* path, mode_t mode, int flags) {
  return change(Target::at(folder, path, flags), {.what = What::kMode, .mode = mode},
                [&](int at, const char* rest) { return HITHER_REAL(fchmodat)(at, rest, mode, flags); });
}
HITHER_HOOK(int, chmod, const char* path, mode_t mode) { return hook::fchmodat(AT_FDCWD, path, mode, 0); }
HITHER_HOOK(int, lchmod, const char* path, mode_t mode) {
  return hook::fchmodat(AT_FDCWD, path, mode, AT_SYMLINK_NOFOLLOW);
}
HITHER_HOOK(int, fchmod, int descriptor, mode_t mode) {
  return change(descriptor, {.what = What::kMode, .mode = mode},
                [&] { return HITHER_REAL(fchmod)(descriptor, mode); });
}

HITHER_HOOK(int, fchownat, int folder, const char* path, uid_t user, gid_t group, int flags) {
  return change(
      Target::at(folder, path, flags), {.what = What::kOwner, .user = user, .group = group},
      [&](int at, const char* rest) { return HITHER_REAL(fchownat)(at, rest, user, group, flags); });
}
HITHER_HOOK(int, chown, const char* path, uid_t user, gid_t group) {
  return hook::fchownat(AT_FDCWD, path, user, group, 0);
}
HITHER_HOOK(int, lchown, const char* path, uid_t user, gid_t group) {
  return hook::fchownat(AT_FDCWD, path, user, group, AT_SYMLINK_NOFOLLOW);
}
HITHER_HOOK(int, fchown, int descriptor, uid_t user, gid_t group) {
  return change(descriptor, {.what = What::kOwner, .user = user, .group = group},
                [&] { return HITHER_REAL(fchown)(descriptor, user, group); });
}

HITHER_HOOK(int, truncate, const char* path, off_t size) {
  return size < 0 ? fail(EINVAL)
                  : change(
                        {.path = path}, {.what = What::kSize, .size = size},
                        [&](int, const char* rest) { return HITHER_REAL(truncate)(rest, size); });
}
HITHER_HOOK(int, ftruncate, int descriptor, off_t size) {
  return change(descriptor, {.what = What::kSize, .size = size},
                [&] { return HITHER_REAL(ftruncate)(descriptor, size); });
}
HITHER_ALIASES(truncate, truncate64);
HITHER_ALIASES(ftruncate, ftruncate64);

HITHER_HOOK(int, utimensat, int folder, const char* path, const timespec* times, int flags) {
  const auto local = [&](int at, const char* rest) { return HITHER_REAL(utimensat)(at, rest, times, flags); };
  const wire::Changes changes = to_changes(times);
  const bool does_nothing = changes.times[0].tv_nsec == UTIME_OMIT && changes.times[1].tv_nsec == UTIME_OMIT;
  return path == nullptr || does_nothing ? local(folder, path)
                                         : change(Target::at(folder, path, flags), changes, local);
}
HITHER_HOOK(int, futimens, int descriptor, const timespec* times) {
  return change(descriptor, to_changes(times), [&] { return HITHER_REAL(futimens)(descriptor, times); });
}
HITHER_HOOK(int, futimesat, int folder, const char* path, const timeval* times) {
  std::array<timespec, 2> exact{};
  return path == nullptr ? hook::futimens(folder, to_nanoseconds(times, exact))
                         : hook::utimensat(folder, path, to_nanoseconds(times, exact), 0);
}
HITHER_HOOK(int, futimes, int descriptor, const timeval* times) {
  return hook::futimesat(descriptor, nullptr, times);
}
HITHER_HOOK(int, utimes, const char* path, const timeval* times) {
  return path == nullptr ? fail(EFAULT) : hook::futimesat(AT_FDCWD, path, times);
}
HITHER_HOOK(int, lutimes, const char* path, const timeval* times) {
  std::array<timespec, 2> exact{};
  return hook::utimensat(AT_FDCWD, path, to_nanoseconds(times, exact), AT_SYMLINK_NOFOLLOW);
}
HITHER_HOOK(int, utime, const char* path, const utimbuf* times) {
  if (times == nullptr) {
    return hook::utimes(path, nullptr);
  }
  const std::array<timeval, 2> finer{{{times->actime, 0}, {times->modtime, 0}}};
  return hook::utimes(path, finer.data());
}

HITHER_HOOK(ssize_t, getxattr, const char* path, const char* name, void* into, size_t room) {
  Ask ask = ask_to_get(Verb::kGetAttribute, name, into, room);
  return route({.path = path}, ask,
               [&](int, const char* rest) { return HITHER_REAL(getxattr)(rest, name, into, room); });
}
HITHER_HOOK(ssize_t, lgetxattr, const char* path, const char* name, void* into, size_t room) {
  Ask ask = ask_to_get(Verb::kGetAttribute, name, into, room);
  return route(link_at(path), ask,
               [&](int, const char* rest) { return HITHER_REAL(lgetxattr)(rest, name, into, room); });
}
HITHER_HOOK(ssize_t, fgetxattr, int descriptor, const char* name, void* into, size_t room) {
  Ask ask = ask_to_get(Verb::kGetAttribute, name, into, room);
  return route_descriptor(descriptor, ask,
                          [&] { return HITHER_REAL(fgetxattr)(descriptor, name, into, room); });
}

HITHER_HOOK(ssize_t, listxattr, const char* path, char* into, size_t room) {
  Ask ask = ask_to_get(Verb::kListAttributes, nullptr, into, room);
  return route({.path = path}, ask,
               [&](int, const char* rest) { return HITHER_REAL(listxattr)(rest, into, room); });
}
HITHER_HOOK(ssize_t, llistxattr, const char* path, char* into, size_t room) {
  Ask ask = ask_to_get(Verb::kListAttributes, nullptr, into, room);
  return route(link_at(path), ask,
               [&](int, const char* rest) { return HITHER_REAL(llistxattr)(rest, into, room); });
}
HITHER_HOOK(ssize_t, flistxattr, int descriptor, char* into, size_t room) {
  Ask ask = ask_to_get(Verb::kListAttributes, nullptr, into, room);
  return route_descriptor(descriptor, ask, [&] { return HITHER_REAL(flistxattr)(descriptor, into, room); });
}

HITHER_HOOK(int, setxattr, const char* path, const char* name, const void* value, size_t size, int flags) {
  return set_attribute(name, value, size, flags, [&](Ask& ask) {
    return route({.path = path}, ask, [&](int, const char* rest) {
      return HITHER_REAL(setxattr)(rest, name, value, size, flags);
    });
  });
}
HITHER_HOOK(int, lsetxattr, const char* path, const char* name, const void* value, size_t size, int flags) {
  return set_attribute(name, value, size, flags, [&](Ask& ask) {
    return route(link_at(path), ask, [&](int, const char* rest) {
      return HITHER_REAL(lsetxattr)(rest, name, value, size, flags);
    });
  });
}
HITHER_HOOK(int, fsetxattr, int descriptor, const char* name, const void* value, size_t size, int flags) {
  return set_attribute(name, value, size, flags, [&](Ask& ask) {
    return route_descriptor(descriptor, ask,
                            [&] { return HITHER_REAL(fsetxattr)(descriptor, name, value, size, flags); });
  });
}

HITHER_HOOK(int, removexattr, const char* path, const char* name) {
  Ask ask = ask_to_remove(name);
  return narrow(route({.path = path}, ask,
                      [&](int, const char* rest) { return HITHER_REAL(removexattr)(rest, name); }));
}
HITHER_HOOK(int, lremovexattr, const char* path, const char* name) {
  Ask ask = ask_to_remove(name);
  return narrow(route(link_at(path), ask,
                      [&](int, const char* rest) { return HITHER_REAL(lremovexattr)(rest, name); }));
}
HITHER_HOOK(int, fremovexattr, int descriptor, const char* name) {
  Ask ask = ask_to_remove(name);
  return narrow(
      route_descriptor(descriptor, ask, [&] { return HITHER_REAL(fremovexattr)(descriptor, name); }));
}

}  // namespace hither::preload
