#include "agent/line.h"

#include <poll.h>
#include <sched.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace hither::agent {
namespace {

struct alignas(cmsghdr) Control {
  std::array<char, CMSG_SPACE(sizeof(int))> bytes{};
};

bool polls(const Descriptor& socket, short events, int patience_ms = 0) {
  pollfd wanted{.fd = socket.get(), .events = events};
  return poll(&wanted, 1, patience_ms) > 0;
}

}  // namespace

Result<void> Line::send(std::string_view head, std::string_view data, const Descriptor& attached) {
  Control control;
  for (bool attach = static_cast<bool>(attached); !head.empty() || !data.empty(); attach = false) {
    std::array parts{iovec{const_cast<char*>(head.data()), head.size()},
                     iovec{const_cast<char*>(data.data()), data.size()}};
    msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    if (attach) {
      const cmsghdr rights{
          .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
      const int number = attached.get();
      std::memcpy(control.bytes.data(), &rights, sizeof rights);
      std::memcpy(&control.bytes[CMSG_LEN(0)], &number, sizeof number);
      message.msg_control = &control;
      message.msg_controllen = sizeof control;
    }
    const ssize_t put = TEMP_FAILURE_RETRY(sendmsg(socket_.get(), &message, MSG_NOSIGNAL));
    if (put < 0) {
      return fail(errno);
    }
    const std::size_t of_head = std::min(head.size(), static_cast<std::size_t>(put));
    head.remove_prefix(of_head);
    data.remove_prefix(static_cast<std::size_t>(put) - of_head);
  }
  return {};
}

Result<void> Line::receive(std::span<char> into, Descriptor* attached) {
  while (!into.empty()) {
    Control control;
    iovec part{into.data(), into.size()};
    msghdr message{.msg_iov = &part,
                   .msg_iovlen = 1,
                   .msg_control = &control,
                   .msg_controllen = attached != nullptr ? CMSG_LEN(sizeof(int)) : 0};
    const ssize_t got = TEMP_FAILURE_RETRY(recvmsg(socket_.get(), &message, MSG_CMSG_CLOEXEC));
    if (got <= 0) {
      return fail(got == 0 ? ECONNRESET : errno);
    }
    if (attached != nullptr && message.msg_controllen >= CMSG_LEN(sizeof(int))) {
      int number = -1;
      std::memcpy(&number, &control.bytes[CMSG_LEN(0)], sizeof number);
      *attached = Descriptor(number);
    }
    into = into.subspan(static_cast<std::size_t>(got));
  }
  return {};
}

void Line::await_input(int looks) const {
  for (; !polls(socket_, POLLIN, looks != 0 ? 0 : -1) && looks != 0; --looks) {
    sched_yield();
  }
}

bool Line::hung_up() const { return polls(socket_, POLLRDHUP); }

bool Line::has_input() const { return polls(socket_, POLLIN); }

}  // namespace hither::agent
