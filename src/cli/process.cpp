#include "cli/process.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <filesystem>

#include "base/bytes.h"
#include "base/log.h"
#include "net/socket.h"

namespace hither::cli {
namespace {

constexpr std::uintmax_t kLargestLog = 8 * kMiB;
/// The child's first descriptor after the standard three. It writes an errno as one byte, then a message.
constexpr int kReportPipe = 3;

std::atomic<int> stop_event = -1;
std::atomic<int> reload_event = -1;

void note_signal(int signal) {
  const int interrupted_errno = errno;
  eventfd_write(signal == SIGHUP && reload_event >= 0 ? reload_event : stop_event, 1);
  errno = interrupted_errno;
}

Result<Descriptor> open_log(const std::filesystem::path& path) {
  HITHER_TRY(make_folders(path.parent_path()));
  if (std::error_code error; std::filesystem::file_size(path, error) > kLargestLog && !error) {
    std::filesystem::rename(path, path.string() + ".old", error);
  }
  return open_file(path, O_WRONLY | O_CREAT | O_APPEND);
}

Result<void> leave_caller(const Descriptor& log, const Descriptor& pipe) {
  // Copies out of the way first, since a caller that closed its standard streams gives us low numbers.
  const int log_copy = fcntl(log.get(), F_DUPFD, kReportPipe + 1);
  const int pipe_copy = fcntl(pipe.get(), F_DUPFD, kReportPipe + 1);
  if (dup3(pipe_copy, kReportPipe, O_CLOEXEC) < 0 || dup2(open("/dev/null", O_RDONLY), STDIN_FILENO) < 0 ||
      dup2(log_copy, STDOUT_FILENO) < 0 || dup2(log_copy, STDERR_FILENO) < 0 || setsid() < 0 ||
      chdir("/") != 0) {
    return fail_with_errno("cannot go into the background");
  }
  closefrom(kReportPipe + 1);
  return {};
}

[[noreturn]] void be_child(const Descriptor& log, const Descriptor& pipe, const Service& service) {
  bool reported = false;
  const auto report = [&reported](int code, const std::string& message) {
    if (!std::exchange(reported, true)) {
      const std::string bytes = static_cast<char>(code) + message;
      std::ignore = TEMP_FAILURE_RETRY(write(kReportPipe, bytes.data(), bytes.size()));
      close(kReportPipe);
    }
  };
  Result<void> ended = leave_caller(log, pipe);
  if (ended) {
    ended = service([&report] { report(0, ""); });
  }
  if (!ended) {
    log::error("{}", ended.error().describe());
    report(ended.error().code, ended.error().describe());
  }
  _exit(ended ? 0 : 1);
}

std::string read_to_end(const Descriptor& pipe) {
  std::string bytes;
  std::array<char, kKiB> block{};
  for (ssize_t got = 0; (got = TEMP_FAILURE_RETRY(read(pipe.get(), block.data(), block.size()))) > 0;) {
    bytes.append(block.data(), static_cast<std::size_t>(got));
  }
  return bytes;
}

}  // namespace

Result<void> run_in_background(const std::string& log_path, const Service& service) {
  HITHER_ASSIGN(const Descriptor log, open_log(log_path));
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) {
    return fail_with_errno("cannot make a pipe");
  }
  const Descriptor from_child(ends[0]);
  {
    const Descriptor to_parent(ends[1]);
    const pid_t child = fork();
    if (child < 0) {
      return fail_with_errno("cannot start a process");
    }
    if (child == 0) {
      be_child(log, to_parent, service);
    }
  }
  const std::string report = read_to_end(from_child);
  if (report.empty()) {
    return fail(EIO, "the background process ended while it was starting; look in " + log_path);
  }
  return report[0] == 0 ? Result<void>() : fail(static_cast<unsigned char>(report[0]), report.substr(1));
}

Result<Descriptor> await_lock(const std::string& path) {
  HITHER_ASSIGN(Descriptor lock, open_file(path, O_RDWR | O_CREAT));
  if (TEMP_FAILURE_RETRY(flock(lock.get(), LOCK_EX)) != 0) {
    return fail_with_errno("cannot lock " + path);
  }
  return lock;
}

void prepare_to_serve() {
  if (rlimit limit{}; getrlimit(RLIMIT_NOFILE, &limit) == 0) {
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
  }
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

Result<int> catch_stop_signals() {
  stop_event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (stop_event < 0) {
    return fail_with_errno("cannot make an event descriptor");
  }
  std::signal(SIGTERM, note_signal);
  std::signal(SIGINT, note_signal);
  if (std::signal(SIGHUP, SIG_IGN) != SIG_IGN) {  // Unless under nohup.
    std::signal(SIGHUP, note_signal);
  }
  return stop_event.load();
}

Result<int> catch_reload_signal() {
  reload_event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (reload_event < 0) {
    return fail_with_errno("cannot make an event descriptor");
  }
  std::signal(SIGHUP, note_signal);
  return reload_event.load();
}

bool take_stop_signal() {
  eventfd_t count = 0;
  return eventfd_read(stop_event, &count) == 0;
}

OtherProcess::OtherProcess(pid_t id) : handle_(static_cast<int>(syscall(SYS_pidfd_open, id, 0))) {}

Result<void> OtherProcess::terminate() const {
  if (!handle_) {
    return fail(ESRCH);
  }
  return syscall(SYS_pidfd_send_signal, handle_.get(), SIGTERM, nullptr, 0) == 0 ? Result<void>()
                                                                                 : fail(errno);
}

Result<void> OtherProcess::await_exit(Duration patience) const {
  return handle_ ? net::wait_for(handle_, POLLIN, BootClock::now() + patience) : fail(ESRCH);
}

}  // namespace hither::cli
