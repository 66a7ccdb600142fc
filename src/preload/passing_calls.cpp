// Descriptors that are passed over a socket. Whoever gets one may lack this library, so it is exposed first.
#include <sys/socket.h>

#include "preload/hook.h"
#include "preload/table.h"

namespace hither::preload {
namespace {

/// Stops at the first false.
bool visit_rights(const msghdr* message, Callback<bool(int)> visit) {
  auto* given = const_cast<msghdr*>(message);
  if (mounts().empty() || given == nullptr || given->msg_control == nullptr) {
    return true;
  }
  for (cmsghdr* part = CMSG_FIRSTHDR(given); part != nullptr; part = CMSG_NXTHDR(given, part)) {
    const bool has_rights = part->cmsg_level == SOL_SOCKET && part->cmsg_type == SCM_RIGHTS;
    const std::size_t size = has_rights ? std::min(part->cmsg_len, given->msg_controllen) : 0;
    for (std::size_t at = CMSG_LEN(0); at + sizeof(int) <= size; at += sizeof(int)) {
      int descriptor = -1;
      std::memcpy(&descriptor, reinterpret_cast<const char*>(part) + at, sizeof descriptor);
      if (!visit(descriptor)) {
        return false;
      }
    }
  }
  return true;
}

bool expose_rights(const msghdr* message) {
  return visit_rights(message, [](int descriptor) { return expose(descriptor); });
}

void forget_rights(const msghdr* message) {
  visit_rights(message, [](int descriptor) { return note(descriptor, {}), true; });
}

}  // namespace

HITHER_HOOK(ssize_t, sendmsg, int socket, const msghdr* message, int flags) {
  return expose_rights(message) ? HITHER_REAL(sendmsg)(socket, message, flags) : -1;
}

HITHER_HOOK(int, sendmmsg, int socket, mmsghdr* messages, unsigned count, int flags) {
  for (const mmsghdr& message : std::span(messages, messages != nullptr ? count : 0)) {
    if (!expose_rights(&message.msg_hdr)) {
      return -1;
    }
  }
  return HITHER_REAL(sendmmsg)(socket, messages, count, flags);
}

HITHER_HOOK(ssize_t, recvmsg, int socket, msghdr* message, int flags) {
  const ssize_t got = HITHER_REAL(recvmsg)(socket, message, flags);
  forget_rights(got >= 0 ? message : nullptr);
  return got;
}

HITHER_HOOK(int, recvmmsg, int socket, mmsghdr* messages, unsigned count, int flags, timespec* patience) {
  const int got = HITHER_REAL(recvmmsg)(socket, messages, count, flags, patience);
  for (const mmsghdr& message : std::span(messages, static_cast<std::size_t>(std::max(got, 0)))) {
    forget_rights(&message.msg_hdr);
  }
  return got;
}

}  // namespace hither::preload
