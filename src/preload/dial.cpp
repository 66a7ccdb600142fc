#include "preload/dial.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#include <csignal>

#include "preload/buffers.h"
#include "preload/hook.h"

namespace hither::preload {
namespace {

/// Below 64, because the kernel is slow to enlarge the descriptor table of a process that has threads.
constexpr int kLowestSocket = 48;

/// What `hither agent` has answered for each mount. Replaced ones are left, for a thread may be reading them.
constinit std::array<std::atomic<const Path*>, agent::kMostMounts> answers{};

int connect_to(std::string_view path) {
  Path text;
  text.assign({path});
  const long file = kernel(SYS_openat, AT_FDCWD, text.c_str(), O_PATH | O_CLOEXEC);
  if (file < 0) {
    return narrow(file);
  }
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() >= sizeof address.sun_path) {
    text.assign({"/proc/thread-self/fd/", Decimal(narrow(file))});
  }
  std::memcpy(address.sun_path, text.c_str(), text.view().size());
  const long socket = kernel(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  long result = socket < 0 ? socket : -EINTR;
  while (result == -EINTR) {
    result = kernel(SYS_connect, socket, &address, sizeof address);
  }
  kernel(SYS_close, file);
  if (result == 0) {
    result = kernel(SYS_fcntl, socket, F_DUPFD_CLOEXEC, kLowestSocket);
    result = result >= 0 ? result : kernel(SYS_fcntl, socket, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
  }
  kernel(SYS_close, socket);
  return narrow(result);
}

/// Has only the kernel's calls at hand, for libc does not know of the fork.
[[noreturn]] void become_agent_command(const char* name, std::string_view library, int output) {
  const sigset_t none{};
  kernel(SYS_rt_sigprocmask, SIG_SETMASK, &none, nullptr, _NSIG / CHAR_BIT);
  kernel(SYS_dup3, output, STDOUT_FILENO, 0);
  kernel(SYS_fcntl, STDOUT_FILENO, F_SETFD, 0);
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    if (std::string_view text = *entry; take_until(text, '=') == agent::kMountsVariable) {
      *entry = const_cast<char*>("HITHER_MOUNTS=");
    }
  }
  const std::array<const char*, 4> words{"hither", "agent", name, nullptr};
  const char* search = find_variable(environ, "PATH");
  std::string_view folder = before(library, library.rfind('/'));
  for (std::string_view folders = search != nullptr ? search : "";; folder = take_until(folders, ':')) {
    if (Path program; folder.starts_with('/') && program.assign({folder, "/hither"})) {
      kernel(SYS_execve, program.c_str(), words.data(), environ);
    }
    if (folders.empty()) {
      tell({"the program 'hither' is neither beside ", library, " nor in PATH"});
      _exit(1);
    }
  }
}

/// Runs `hither agent NAME` as a grandchild, by way of a child that sends no signal, so that the program
/// meets neither in a wait.
void run_agent_command(const Mount& mount, Path& output) {
  std::array<int, 2> ends{};
  if (!output.assign({mount.name}) || kernel(SYS_pipe2, ends.data(), O_CLOEXEC) < 0) {
    return;
  }
  const std::string_view library = library_path();
  const long child = kernel(SYS_clone, 0L, 0L, 0L, 0L, 0L);
  if (child == 0) {
    if (kernel(SYS_clone, long{SIGCHLD}, 0L, 0L, 0L, 0L) == 0) {
      become_agent_command(output.c_str(), library, ends[1]);
    }
    _exit(0);
  }
  kernel(SYS_close, ends[1]);
  while (child > 0 && kernel(SYS_wait4, child, nullptr, __WCLONE, nullptr) == -EINTR) {
  }
  output.resize(0);
  for (long got = 1; (got > 0 || got == -EINTR) && !output.view().ends_with('\n');) {
    const std::span<char> room = output.room().subspan(output.view().size());
    got = kernel(SYS_read, ends[0], room.data(), room.size());
    output.resize(output.view().size() + static_cast<std::size_t>(std::max(got, 0L)));
  }
  kernel(SYS_close, ends[0]);
}

int connect_by_name(const Mount& mount) {
  std::atomic<const Path*>& known = answers[index_of(mount)];
  const Path* earlier = known;
  if (const int socket = earlier != nullptr ? connect_to(earlier->view()) : -1; socket >= 0) {
    return socket;
  }
  Path output;
  run_agent_command(mount, output);
  std::string_view answer = output.view();
  take_until(answer, '@');
  answer = take_until(answer, '\n');
  if (!answer.empty() && (earlier == nullptr || earlier->view() != answer)) {
    const long memory =
        kernel(SYS_mmap, nullptr, sizeof(Path), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0L);
    if (auto* kept = reinterpret_cast<Path*>(memory); memory > 0 && kept->assign({answer})) {
      known = kept;
    }
  }
  return connect_to(answer);
}

bool exists_locally(std::string_view name) {
  Path path;
  struct stat status{};
  return path.assign({name}) &&
         kernel(SYS_newfstatat, AT_FDCWD, path.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0;
}

}  // namespace

void complain(Mount& mount, std::initializer_list<std::string_view> reason) {
  if (!mount.has_complained.exchange(true)) {
    Path text;
    for (const std::string_view part : reason) {
      text.append(part);
    }
    tell({"cannot show '", mount.name, "' at ", mount.point, ": ", text.view()});
  }
}

bool is_running(const Mount& mount) { return !mount.socket.empty() && exists_locally(mount.socket); }

int dial(Mount& mount) {
  if (exists_locally(mount.point)) {
    complain(mount, {"that path exists on this machine; choose one that does not"});
    return -EBUSY;
  }
  const int socket = mount.socket.empty() ? connect_by_name(mount) : connect_to(mount.socket);
  if (socket >= 0 || socket == -EMFILE || socket == -ENFILE || socket == -ENOMEM) {
    return socket;
  }
  complain(mount, {socket == -EACCES ? "its agent serves another user" : "its agent is not running"});
  return socket == -EACCES ? socket : -ENOTCONN;
}

}  // namespace hither::preload
