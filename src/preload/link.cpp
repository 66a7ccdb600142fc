#include "preload/link.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <utility>

#include "preload/borrowing.h"
#include "preload/dial.h"
#include "preload/hook.h"
#include "preload/table.h"

namespace hither::preload {
namespace {

/// A thread holds a line for one request. With more threads than these in requests, the rest dial each time.
constexpr std::size_t kKeptLines = 128;
constexpr mode_t kUnknownMask = ~mode_t{0};

struct Line {
  std::atomic<bool> is_busy = false;
  int socket = 0;
  long process = 0;  ///< That dialled it, or 0 if there is no socket.
  unsigned identity = 0;
  std::uint64_t closed = 0;  ///< To go with the next request. If none comes, the agent finds out by itself.
};

constinit std::array<std::array<Line, kKeptLines>, agent::kMostMounts> lines;
constinit std::atomic<unsigned> identity = 1;
constinit std::atomic<mode_t> umask_now = kUnknownMask;

/// A cmsghdr with one descriptor.
struct Control {
  std::size_t size = CMSG_LEN(sizeof(int));
  int level = SOL_SOCKET;
  int type = SCM_RIGHTS;
  int descriptor = -1;
};
static_assert(offsetof(Control, descriptor) == CMSG_LEN(0) && sizeof(Control) == CMSG_SPACE(sizeof(int)));

void hang_up(Line& line) {
  if (line.process != 0) {
    line.process = 0;
    line.closed = 0;
    note(line.socket, Entry::local());
    kernel(SYS_close, line.socket);
  }
}

/// These return 0 or an errno.
int transmit(int socket, std::span<iovec> parts, int attached) {
  Control control{.descriptor = attached};
  msghdr message{.msg_control = &control, .msg_controllen = attached < 0 ? 0 : sizeof control};
  while (!parts.empty()) {
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    const long put = kernel(SYS_sendmsg, socket, &message, MSG_NOSIGNAL);
    if (put == -EINTR) {
      continue;
    }
    if (put < 0) {
      return narrow(-put);
    }
    message.msg_controllen = 0;
    auto left = static_cast<std::size_t>(put);
    for (; !parts.empty() && left >= parts[0].iov_len; parts = parts.subspan(1)) {
      left -= parts[0].iov_len;
    }
    if (left != 0) {
      parts[0] = {static_cast<char*>(parts[0].iov_base) + left, parts[0].iov_len - left};
    }
  }
  return 0;
}

iovec part_of(std::string_view bytes) { return {const_cast<char*>(bytes.data()), bytes.size()}; }

int transmit_request(int socket, const Mount& mount, Ask& ask) {
  const std::string_view tag = ask.is_tagged ? mount.tag() : "";
  ask.head.place.length = static_cast<std::uint32_t>(ask.path.size());
  ask.head.other.length = static_cast<std::uint32_t>(ask.other_path.size());
  ask.head.data_length = tag.size() + ask.data.size();
  ask.head.umask = current_umask();
  std::array parts{part_of(bytes_of(ask.head)), part_of(ask.path), part_of(ask.other_path), part_of(tag),
                   part_of(ask.data)};
  return transmit(socket, parts, ask.attached);
}

int receive_all(int socket, std::span<char> into) {
  while (!into.empty()) {
    const long got = kernel(SYS_recvfrom, socket, into.data(), into.size(), MSG_WAITALL, nullptr, nullptr);
    if (got <= 0 && got != -EINTR) {
      return got == 0 ? ENOTCONN : narrow(-got);
    }
    into = into.subspan(static_cast<std::size_t>(std::max(got, 0L)));
  }
  return 0;
}

/// One that sleeps in recvmsg is also woken, for nothing, when the agent takes the request. Unlike recvmsg,
/// though, poll is never restarted after a signal.
void await_reply(int socket, const wire::Request& request) {
  pollfd reply{.fd = socket, .events = POLLIN};
  for (int looks = request.looks_before_sleep(); looks != 0; --looks) {
    kernel(SYS_sched_yield);
    if (timespec now{}; kernel(SYS_ppoll, &reply, 1, &now, nullptr, 0) != 0) {
      return;
    }
  }
  kernel(SYS_ppoll, &reply, 1, nullptr, nullptr, 0);
}

/// The head of the reply, and as much of its data as came with it. Returns the count, or a negated errno.
long receive_start(int socket, Ask& ask, std::span<char> first) {
  std::array parts{iovec{&ask.reply, sizeof ask.reply}, iovec{first.data(), first.size()}};
  Control control{};
  msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size(), .msg_control = &control};
  if (!ask.is_interruptible) {
    await_reply(socket, ask.head);
  }
  long got = -EINTR;
  while (got == -EINTR) {
    message.msg_controllen = sizeof control;
    got = kernel(SYS_recvmsg, socket, &message, ask.keeps_on_exec ? 0 : MSG_CMSG_CLOEXEC);
    if (got == -EINTR && ask.is_interruptible) {
      const wire::Request interrupt{.verb = Verb::kInterrupt};
      kernel(SYS_sendto, socket, &interrupt, sizeof interrupt, MSG_NOSIGNAL, nullptr, 0);
    }
  }
  if (got < long{sizeof ask.reply}) {
    return got < 0 ? got : -ENOTCONN;
  }
  ask.received = message.msg_controllen >= CMSG_LEN(sizeof(int)) ? control.descriptor : -1;
  ask.reply.error = (message.msg_flags & MSG_CTRUNC) != 0 ? EMFILE : ask.reply.error;
  return got - long{sizeof ask.reply};
}

int receive_reply(int socket, Ask& ask) {
  // Until the head has come, it is not known whose the data is.
  std::array<char, 256> early;
  const bool may_leave = ask.exits[0] != nullptr;
  const long got = receive_start(socket, ask, may_leave ? early : ask.room);
  if (got < 0) {
    return narrow(-got);
  }
  const bool leaves = ask.reply.error == wire::kElsewhere || ask.reply.error == wire::kOtherElsewhere;
  Path* exit = leaves ? ask.exits[ask.reply.error == wire::kElsewhere ? 0 : 1] : nullptr;
  const std::span<char> room = exit != nullptr ? exit->room() : ask.room;
  const std::size_t size = ask.reply.data_length;
  const auto have = static_cast<std::size_t>(got);
  if (size > room.size() || have > size) {
    return EPROTO;
  }
  if (may_leave && have != 0) {
    if (room.data() == nullptr) {
      return EFAULT;
    }
    std::memcpy(room.data(), early.data(), have);
  }
  if (exit != nullptr) {
    exit->resize(size);
  }
  return receive_all(socket, room.subspan(have, size - have));
}

/// Over the old one, which other threads may be reading, if this is a later agent's.
int map_bulletin(Mount& mount, int file) {
  const wire::Bulletin* old = mount.bulletin;
  const long start =
      kernel(SYS_mmap, old, sizeof *old, PROT_READ, MAP_SHARED | (old != nullptr ? MAP_FIXED : 0), file, 0L);
  kernel(SYS_close, file);
  if (start < 0) {
    return narrow(-start);
  }
  mount.bulletin = reinterpret_cast<const wire::Bulletin*>(start);
  return 0;
}

int greet(Mount& mount, int socket) {
  const auto groups = static_cast<std::size_t>(std::max(getgroups(0, nullptr), 0));
  const Scratch data(sizeof(wire::Identity) + groups * sizeof(gid_t));
  if (!data) {
    return ENOMEM;
  }
  *data.as<wire::Identity>() = {
      .real_user = getuid(), .user = geteuid(), .real_group = getgid(), .group = getegid()};
  if (const long got = kernel(SYS_getgroups, groups, data.as<wire::Identity>() + 1); got < 0) {
    return narrow(-got);
  }
  Ask hello{.head = {.verb = Verb::kHello, .flags = wire::kVersion},
            .data = {data.as<char>(), data.room().size()}};
  int error = transmit_request(socket, mount, hello);
  error = error != 0 ? error : receive_reply(socket, hello);
  error = error != 0 ? error : hello.reply.error;
  if (error == EPROTO) {
    complain(mount, {"its agent is of another version; let that end, and try again"});
  }
  return error != 0 ? error : map_bulletin(mount, hello.received);
}

int prepare(Mount& mount, Line& line) {
  if (const long process = kernel(SYS_getpid); line.process != process) {
    hang_up(line);
    line.socket = dial(mount);
    if (line.socket < 0) {
      return -line.socket;
    }
    note(line.socket, Entry::own());
    line.process = process;
    line.identity = 0;
  }
  const unsigned now = identity;
  return std::exchange(line.identity, now) == now ? 0 : greet(mount, line.socket);
}

int converse(Mount& mount, Line& line, Ask& ask) {
  if (ask.head.verb == Verb::kCloseQuietly && line.process != 0 && line.closed == 0) {
    line.closed = ask.head.place.base;
    return 0;
  }
  const auto begin = [&] {
    const int error = prepare(mount, line);
    ask.head.closed = std::exchange(line.closed, 0);
    return error != 0 ? error : transmit_request(line.socket, mount, ask);
  };
  int error = begin();
  if (error == EPIPE || error == ECONNRESET) {  // The agent has ended, and has not had the request.
    hang_up(line);
    error = begin();
  }
  if (error == 0 && ask.head.verb != Verb::kCloseQuietly) {
    error = receive_reply(line.socket, ask);
  }
  if (error != 0) {
    hang_up(line);
  }
  return error == EPIPE || error == ECONNRESET ? ENOTCONN : error;
}

}  // namespace

long send(Mount& mount, Ask& ask) {
  ask.mount = &mount;
  Line spare;
  Line* line = &spare;
  for (Line& kept : lines[index_of(mount)]) {
    if (borrows_memory()) {
      break;
    }
    if (!kept.is_busy.exchange(true, std::memory_order_acquire)) {
      line = &kept;
      break;
    }
  }
  const int error = converse(mount, *line, ask);
  hang_up(spare);
  line->is_busy.store(false, std::memory_order_release);
  return error != 0 || ask.reply.error != 0 ? fail(error != 0 ? error : ask.reply.error) : ask.reply.value;
}

bool vacate(int descriptor) {
  for (auto& of_mount : std::span(lines).first(mounts().size())) {
    for (Line& line : of_mount) {
      if (!line.is_busy.exchange(true, std::memory_order_acquire)) {
        if (line.socket == descriptor) {
          hang_up(line);
        }
        line.is_busy.store(false, std::memory_order_release);
      }
    }
  }
  return !peek(descriptor).is_own();
}

void drop_lines() {
  for (std::size_t index = 0; index < mounts().size(); ++index) {
    for (Line& line : lines[index]) {
      if (line.process != 0 || line.is_busy) {
        hang_up(line);
        line.is_busy = false;
      }
    }
  }
}

void note_new_identity() { ++identity; }

mode_t change_umask(mode_t mask) {
  if (!borrows_memory()) {
    umask_now = mask & ACCESSPERMS;
  }
  return static_cast<mode_t>(kernel(SYS_umask, mask));
}

mode_t current_umask() {
  // At the latest in the library's constructor, when no other thread could see the wrong one.
  if (umask_now == kUnknownMask || borrows_memory()) {
    const mode_t mask = change_umask(ACCESSPERMS);
    change_umask(mask);
    return mask;
  }
  return umask_now;
}

}  // namespace hither::preload
