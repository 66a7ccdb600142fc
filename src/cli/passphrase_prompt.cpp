#include "cli/passphrase_prompt.h"

#include <fcntl.h>
#include <poll.h>
#include <termios.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <tuple>

#include "base/file.h"

namespace hither::cli {
namespace {

constexpr std::array kSignals{SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP};

// For the signal handler.
std::atomic<int> caught_signal = 0;

/// Turns the echo off while it lives, and holds signals back until the echo is on again.
class Silence {
 public:
  Silence(int terminal, const termios& usual) : terminal_(terminal), usual_(usual) {
    caught_signal = 0;
    struct sigaction action{};
    action.sa_handler = [](int number) { caught_signal = number; };
    for (std::size_t index = 0; index < kSignals.size(); ++index) {
      sigaction(kSignals.at(index), &action, &earlier_.at(index));
    }
    termios silent = usual;
    silent.c_lflag = (silent.c_lflag & ~static_cast<tcflag_t>(ECHO | ECHONL)) | ICANON;
    tcsetattr(terminal_, TCSANOW, &silent);
  }
  Silence(const Silence&) = delete;
  Silence& operator=(const Silence&) = delete;

  ~Silence() {
    tcsetattr(terminal_, TCSANOW, &usual_);
    std::ignore = write(terminal_, "\n", 1);
    for (std::size_t index = 0; index < kSignals.size(); ++index) {
      sigaction(kSignals.at(index), &earlier_.at(index), nullptr);
    }
    if (caught_signal != 0) {
      std::ignore = raise(caught_signal);
    }
  }

 private:
  int terminal_;
  termios usual_;
  std::array<struct sigaction, kSignals.size()> earlier_{};
};

Result<chunk::Secret> read_line(int terminal) {
  chunk::Secret buffer(kLongestPassphrase + 1);
  // Waits in slices, because another thread may get the signal.
  constexpr int kSliceMs = 100;
  for (pollfd input{.fd = terminal, .events = POLLIN};
       caught_signal == 0 && poll(&input, 1, kSliceMs) <= 0;) {
  }
  const ssize_t got = caught_signal == 0 ? read(terminal, buffer.room().data(), buffer.room().size()) : -1;
  if (got < 0) {
    return caught_signal != 0 ? fail(EINTR, "interrupted") : fail_with_errno("cannot read the terminal");
  }
  const std::string_view line = buffer.view().substr(0, static_cast<std::size_t>(got));
  return chunk::Secret(line.substr(0, line.find_first_of("\r\n")));
}

}  // namespace

Result<chunk::Secret> prompt_for_secret(std::string_view question) {
  const Descriptor own(open("/dev/tty", O_RDWR | O_CLOEXEC));
  const int terminal = own ? own.get() : STDIN_FILENO;
  while (true) {
    termios usual{};
    if (tcgetattr(terminal, &usual) != 0) {
      return fail(ENOTTY);
    }
    const Silence silence(terminal, usual);
    std::ignore = write(own ? terminal : STDERR_FILENO, question.data(), question.size());
    // After Ctrl-Z and `fg` it asks again.
    if (Result<chunk::Secret> line = read_line(terminal); line || caught_signal != SIGTSTP) {
      return line;
    }
  }
}

}  // namespace hither::cli
