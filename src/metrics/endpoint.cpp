// prometheus-cpp's endpoint would add four shared libraries to every start of the program, and its histograms
// a lock to every call. A scrape needs so little of HTTP that this does without.
#include "metrics/endpoint.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <list>
#include <thread>
#include <vector>

#include "base/bytes.h"
#include "base/log.h"
#include "base/text.h"
#include "net/socket.h"

namespace hither::metrics {
namespace {

constexpr std::size_t kMostCallers = 32;
constexpr std::size_t kLargestRequest = 16 * kKiB;
constexpr std::chrono::seconds kCallerPatience{10};
constexpr int kSweepGapMs = 1000;
constexpr std::chrono::milliseconds kAcceptRetry{20};

struct Answer {
  std::string_view status = "200 OK";
  std::string body;
  std::string_view type = "text/plain; charset=utf-8";
};

Answer answer(std::string_view method, std::string_view path, const Source& source) {
  if (method != "GET" && method != "HEAD") {
    return {.status = "405 Method Not Allowed", .body = "use GET\n"};
  }
  if (path == "/metrics") {
    Page page;
    page.gauge("healthy", "1 while /healthz answers 200.", source.health() ? 1 : 0);
    source.collect(page);
    return {.body = page.text(), .type = "text/plain; version=0.0.4; charset=utf-8"};
  }
  if (path == "/healthz" || path == "/health") {
    const Result<void> health = source.health();
    return health ? Answer{.body = "ok\n"}
                  : Answer{.status = "503 Service Unavailable",
                           .body = one_line(health.error().describe()) + "\n"};
  }
  return {.status = "404 Not Found", .body = "ask for /metrics or /healthz\n"};
}

std::string respond(std::string_view request, const Source& source) {
  const std::string_view method = request.substr(0, request.find(' '));
  const std::string_view target = request.substr(std::min(request.size(), method.size() + 1));
  const Answer made = answer(method, target.substr(0, target.find_first_of(" ?\r\n")), source);
  return fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: "
      "close\r\n\r\n{}",
      made.status, made.type, made.body.size(), method == "HEAD" ? "" : made.body);
}

/// One connection, which carries one request.
struct Caller {
  /// Does what needs no waiting. False once it is over.
  bool advance(const Source& source) {
    if (response.empty()) {
      std::array<char, 4 * kKiB> block{};
      const ssize_t got = recv(socket.get(), block.data(), block.size(), 0);
      if (got <= 0) {
        return got < 0 && errno == EAGAIN;
      }
      request.append(block.data(), static_cast<std::size_t>(got));
      if (!request.contains("\r\n\r\n") && !request.contains("\n\n")) {
        return request.size() < kLargestRequest;
      }
      response = respond(request, source);
    }
    const ssize_t put = send(socket.get(), response.data(), response.size(), MSG_NOSIGNAL);
    if (put < 0) {
      return errno == EAGAIN;
    }
    return !response.erase(0, static_cast<std::size_t>(put)).empty();
  }

  Descriptor socket;
  Instant deadline = BootClock::now() + kCallerPatience;
  std::string request;
  std::string response;  ///< What is left to send.
};

class PollingEndpoint final : public Endpoint {
 public:
  PollingEndpoint(Descriptor socket, Descriptor stop_event, Source source)
      : socket_(std::move(socket)),
        stop_event_(std::move(stop_event)),
        source_(std::move(source)),
        thread_([this] { serve(); }) {}
  PollingEndpoint(const PollingEndpoint&) = delete;
  PollingEndpoint& operator=(const PollingEndpoint&) = delete;
  ~PollingEndpoint() override { eventfd_write(stop_event_.get(), 1); }

  [[nodiscard]] net::Address address() const override { return net::local_address(socket_); }

 private:
  void serve() {
    while (true) {
      std::vector<pollfd> watched{{.fd = stop_event_.get(), .events = POLLIN},
                                  {.fd = socket_.get(), .events = POLLIN}};
      for (const Caller& caller : callers_) {
        watched.push_back({.fd = caller.socket.get(),
                           .events = static_cast<short>(caller.response.empty() ? POLLIN : POLLOUT)});
      }
      poll(watched.data(), watched.size(), callers_.empty() ? -1 : kSweepGapMs);
      if (watched[0].revents != 0) {
        return;
      }
      if (watched[1].revents != 0) {
        admit();
      }
      callers_.remove_if(
          [this](Caller& caller) { return !caller.advance(source_) || BootClock::now() > caller.deadline; });
    }
  }

  /// The oldest makes room, so that callers who say nothing cannot keep a health check out.
  void admit() {
    Descriptor accepted(accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!accepted) {
      std::this_thread::sleep_for(kAcceptRetry);  // Out of descriptors.
      return;
    }
    if (callers_.size() == kMostCallers) {
      callers_.pop_front();
    }
    callers_.push_back({.socket = std::move(accepted)});
  }

  Descriptor socket_;
  Descriptor stop_event_;
  Source source_;
  std::list<Caller> callers_;
  std::jthread thread_;
};

}  // namespace

Result<std::unique_ptr<Endpoint>> Endpoint::start(const net::Address& address, Source source) {
  Result<Descriptor> socket = net::listen_on(address);
  if (!socket) {
    const Error cause{.code = socket.error().code};
    return fail(cause.code,
                fmt::format("cannot serve metrics on {} ({}); choose another address with --metrics",
                            address.text(), cause.describe()));
  }
  Descriptor stop_event(eventfd(0, EFD_CLOEXEC));
  if (!stop_event) {
    return fail_with_errno("cannot make an event descriptor");
  }
  log::info("metrics are at http://{}/metrics", net::local_address(*socket).text());
  return std::make_unique<PollingEndpoint>(*std::move(socket), std::move(stop_event), std::move(source));
}

}  // namespace hither::metrics
