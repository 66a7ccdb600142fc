#include "net/control_socket.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <atomic>
#include <filesystem>
#include <list>
#include <thread>

#include "base/bytes.h"
#include "net/socket.h"

namespace hither::net {
namespace {

constexpr std::size_t kLargestMessage = 16 * kMiB;
constexpr std::chrono::seconds kSendPatience{10};
constexpr std::chrono::milliseconds kAcceptRetry{20};

/// Calls bind or connect with a short name that leads through an open descriptor.
int reach(decltype(&connect) call, const Descriptor& socket, const Descriptor& through,
          const std::string& rest) {
  sockaddr_un address{.sun_family = AF_UNIX};
  const std::string name = fmt::format("/proc/self/fd/{}{}", through.get(), rest);
  HITHER_CHECK(name.size() < sizeof address.sun_path);
  name.copy(address.sun_path, name.size());
  return call(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address);
}

ucred credentials_of(const Descriptor& socket) {
  ucred credentials{.pid = 0, .uid = static_cast<uid_t>(-1)};
  socklen_t size = sizeof credentials;
  getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &credentials, &size);
  return credentials;
}

class ThreadedServer final : public ControlServer {
 public:
  ThreadedServer(std::string path, Descriptor socket, Descriptor file, Handler handler,
                 std::size_t most_callers)
      : path_(std::move(path)),
        socket_(std::move(socket)),
        file_(std::move(file)),
        handler_(std::move(handler)),
        most_callers_(most_callers),
        acceptor_([this](const std::stop_token& stop) { accept_callers(stop); }) {}
  ThreadedServer(const ThreadedServer&) = delete;
  ThreadedServer& operator=(const ThreadedServer&) = delete;

  ~ThreadedServer() override {
    unlink(path_.c_str());
    acceptor_.request_stop();
    shutdown(socket_.get(), SHUT_RDWR);
    acceptor_.join();
    for (const Caller& caller : callers_) {
      caller.line.stop_receiving();
    }
  }

 private:
  struct Caller {
    ControlLine line;
    std::atomic<bool> done = false;
    std::jthread thread;
  };

  void accept_callers(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      Descriptor socket(
          callers_.size() < most_callers_ ? accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC) : -1);
      callers_.remove_if([](const Caller& caller) { return caller.done.load(); });
      if (socket) {
        serve(std::move(socket));
      } else if (!stop.stop_requested()) {
        std::this_thread::sleep_for(kAcceptRetry);  // Out of descriptors, or of room for callers.
      }
    }
  }

  void serve(Descriptor socket) {
    if (const uid_t user = credentials_of(socket).uid; user != geteuid() && user != 0) {
      return;
    }
    const int number = socket.get();
    Caller& caller = callers_.emplace_back(ControlLine(std::move(socket)));
    caller.thread = std::jthread([this, &caller, number] {
      handler_(caller.line);
      shutdown(number, SHUT_RDWR);
      caller.done = true;
    });
  }

  std::string path_;
  Descriptor socket_;
  Descriptor file_;
  Handler handler_;
  std::size_t most_callers_;
  std::list<Caller> callers_;  ///< The acceptor's, while it runs.
  std::jthread acceptor_;
};

}  // namespace

Result<ControlLine> ControlLine::connect(const std::string& path) {
  HITHER_ASSIGN(const Descriptor file, open_file(path, O_PATH));
  Descriptor made(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!made || reach(::connect, made, file, "") != 0) {
    return fail_with_errno("cannot connect to " + path);
  }
  return ControlLine(std::move(made));
}

Result<void> ControlLine::send(std::string_view message) {
  std::string bytes;
  append_big_endian(bytes, static_cast<std::uint32_t>(message.size()));
  bytes += message;
  const Instant deadline = BootClock::now() + kSendPatience;
  for (std::string_view rest = bytes; !rest.empty();) {
    const ssize_t put = ::send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (put >= 0) {
      rest.remove_prefix(static_cast<std::size_t>(put));
    } else if (errno == EAGAIN) {
      HITHER_TRY(wait_for(socket_, POLLOUT, deadline));
    } else {
      return fail(errno);
    }
  }
  return {};
}

Result<std::string> ControlLine::receive(Duration patience) {
  const Instant deadline = BootClock::now() + patience;
  HITHER_ASSIGN(const std::string prefix, receive_exactly(sizeof(std::uint32_t), deadline));
  const std::size_t size = read_big_endian<std::uint32_t>(prefix);
  if (size > kLargestMessage) {
    return fail(EMSGSIZE);
  }
  return receive_exactly(size, deadline);
}

Result<std::string> ControlLine::receive_exactly(std::size_t size, Instant deadline) {
  std::string bytes(size, '\0');
  for (std::size_t filled = 0; filled < size;) {
    HITHER_TRY(wait_for(socket_, POLLIN, deadline));
    const ssize_t got = recv(socket_.get(), &bytes[filled], size - filled, MSG_DONTWAIT);
    if (got <= 0) {
      return fail(got == 0 ? ECONNRESET : errno);
    }
    filled += static_cast<std::size_t>(got);
  }
  return bytes;
}

uid_t ControlLine::peer_user() const { return credentials_of(socket_).uid; }

pid_t ControlLine::peer_process() const { return credentials_of(socket_).pid; }

void ControlLine::stop_receiving() const { shutdown(socket_.get(), SHUT_RD); }

Result<std::unique_ptr<ControlServer>> ControlServer::start(const std::string& path, Handler handler,
                                                            std::size_t most_callers) {
  const std::filesystem::path place(path);
  HITHER_ASSIGN(const Descriptor folder, open_file(place.parent_path() / ".", O_PATH | O_DIRECTORY));
  Descriptor made(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  unlink(path.c_str());
  // On Linux the file that bind makes gets the socket's mode, so it is never open to others.
  if (!made || fchmod(made.get(), S_IRUSR | S_IWUSR) != 0 ||
      reach(bind, made, folder, "/" + place.filename().string()) != 0 || listen(made.get(), SOMAXCONN) != 0) {
    return fail_with_errno("cannot make the socket " + path);
  }
  HITHER_ASSIGN(Descriptor file, open_file(path, O_PATH));
  return std::make_unique<ThreadedServer>(path, std::move(made), std::move(file), std::move(handler),
                                          most_callers);
}

}  // namespace hither::net
