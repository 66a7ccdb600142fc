// A socket that has its name in a volume is bound to a local one, which the agent chooses by the inode. So,
// as on a mount, it is reached from this machine alone.
#include <sys/socket.h>
#include <sys/un.h>

#include "preload/route.h"

namespace hither::preload {
namespace {

using SocketCall = Callback<int(const sockaddr*, socklen_t)>;

/// False unless the address is a path.
bool take_path(const sockaddr* address, socklen_t size, Path& into) {
  constexpr std::size_t kHead = offsetof(sockaddr_un, sun_path);
  if (mounts().empty() || address == nullptr || size <= kHead || size > sizeof(sockaddr_un) ||
      address->sa_family != AF_UNIX) {
    return false;
  }
  std::string_view text(reinterpret_cast<const char*>(address) + kHead, size - kHead);
  return into.assign({take_until(text, '\0')}) && !into.view().empty();
}

/// By way of its folder, because the whole path may not fit.
int call_at(std::string_view path, SocketCall call) {
  Path text;
  const std::size_t slash = path.rfind('/');
  text.assign({before(path, slash + 1), "."});
  const long folder = kernel(SYS_openat, AT_FDCWD, text.c_str(), O_PATH | O_CLOEXEC);
  if (folder < 0) {
    return fail(-folder);
  }
  sockaddr_un address{.sun_family = AF_UNIX};
  text.assign({"/proc/thread-self/fd/", Decimal(narrow(folder)), "/", from(path, slash + 1)});
  std::ranges::copy(before(text.view(), sizeof address.sun_path), address.sun_path);
  const int result = text.view().size() <= sizeof address.sun_path
                         ? call(reinterpret_cast<const sockaddr*>(&address), sizeof address)
                         : fail(ENAMETOOLONG);
  kernel(SYS_close, folder);
  return result;
}

[[gnu::noinline]] int call_on(const sockaddr* address, socklen_t size, bool makes, SocketCall call) {
  Path path;
  if (!take_path(address, size, path)) {
    return call(address, size);
  }
  Path local;
  Ask ask{.head = {.verb = Verb::kFindSocket, .flags = makes ? 1U : 0U, .length = local.room().size()},
          .room = local.room()};
  const long result = route({.path = path.c_str(), .follow = makes ? Follow::kNever : Follow::kYes}, ask,
                            [&](int, const char* rest) {
                              return rest == path.c_str() ? call(address, size) : call_at(rest, call);
                            });
  if (ask.mount == nullptr || result < 0) {
    return narrow(result);
  }
  local.resize(ask.reply.data_length);
  const int outcome = call_at(local.view(), call);
  return outcome != 0 && errno == ENOENT ? fail(ECONNREFUSED) : outcome;
}

}  // namespace

HITHER_HOOK(int, bind, int socket, const sockaddr* address, socklen_t size) {
  return call_on(address, size, true, [&](auto... place) { return HITHER_REAL(bind)(socket, place...); });
}

HITHER_HOOK(int, connect, int socket, const sockaddr* address, socklen_t size) {
  return call_on(address, size, false, [&](auto... place) { return HITHER_REAL(connect)(socket, place...); });
}

}  // namespace hither::preload
