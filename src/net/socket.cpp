#include "net/socket.h"

#include <fmt/core.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <limits>
#include <memory>
#include <span>
#include <vector>

namespace hither::net {

Result<Candidates> resolve(const Address& address) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  const int error = getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &first);
  if (error != 0) {
    return fail(EHOSTUNREACH, gai_strerror(error));
  }
  return Candidates(first, freeaddrinfo);
}

bool set_option(const Descriptor& socket, int level, int name, int value) {
  return setsockopt(socket.get(), level, name, &value, sizeof value) == 0;
}

namespace {

/// Each option only helps, so one that the kernel refuses is no error.
Result<Descriptor> make_socket(const addrinfo& candidate) {
  Descriptor made(socket(candidate.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!made) {
    return fail(errno);
  }
  constexpr int kIdleS = 20;
  constexpr int kProbeIntervalS = 10;
  constexpr int kSilenceLimitMs = 60'000;
  set_option(made, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(made, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(made, IPPROTO_TCP, TCP_KEEPIDLE, kIdleS);
  set_option(made, IPPROTO_TCP, TCP_KEEPINTVL, kProbeIntervalS);
  set_option(made, IPPROTO_TCP, TCP_USER_TIMEOUT, kSilenceLimitMs);
  // BBR keeps its rate through stray loss and idle spells. On loopback its pacing would only cost time.
  const std::string_view control = address_in(*candidate.ai_addr).is_loopback() ? "reno" : "bbr";
  setsockopt(made.get(), IPPROTO_TCP, TCP_CONGESTION, control.data(), static_cast<socklen_t>(control.size()));
  return made;
}

Result<Descriptor> listen_once(const Address& address) {
  HITHER_ASSIGN(const Candidates candidates, resolve(address));
  HITHER_ASSIGN(Descriptor made, make_socket(*candidates));
  set_option(made, SOL_SOCKET, SO_REUSEADDR, 1);
  set_option(made, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  if (bind(made.get(), candidates->ai_addr, candidates->ai_addrlen) != 0 ||
      listen(made.get(), SOMAXCONN) != 0) {
    return fail(errno);
  }
  return made;
}

Result<void> wait_for_any(std::span<pollfd> watched, Instant deadline, const std::stop_token& stop) {
  constexpr std::int64_t kStopGapMs = 20;
  const std::int64_t longest_ms = stop.stop_possible() ? kStopGapMs : std::numeric_limits<int>::max();
  while (!stop.stop_requested()) {
    const std::int64_t left_ms =
        std::chrono::ceil<std::chrono::milliseconds>(deadline - BootClock::now()).count();
    const int ready = poll(watched.data(), watched.size(),
                           static_cast<int>(std::clamp<std::int64_t>(left_ms, 0, longest_ms)));
    if (ready > 0) {
      return {};
    }
    if (ready == 0 ? left_ms <= longest_ms : errno != EINTR) {
      return fail(ready == 0 ? ETIMEDOUT : errno);
    }
  }
  return fail(ECANCELED);
}

/// TCP sends a lost SYN again only after seconds, and from an address that may be gone by then. So new
/// attempts join the earlier ones at short gaps, and the first that is answered wins.
Result<Descriptor> connect_once(const addrinfo& candidate, Instant deadline, const std::stop_token& stop) {
  constexpr auto kAttemptGap = std::chrono::milliseconds(300);
  std::vector<Descriptor> attempts;
  std::vector<pollfd> watched;
  Result<void> answered;
  do {
    HITHER_ASSIGN(Descriptor made, make_socket(candidate));
    if (connect(made.get(), candidate.ai_addr, candidate.ai_addrlen) != 0 && errno != EINPROGRESS) {
      return fail(errno);
    }
    watched.push_back({.fd = made.get(), .events = POLLOUT});
    attempts.push_back(std::move(made));
    answered = wait_for_any(watched, std::min(deadline, BootClock::now() + kAttemptGap), stop);
  } while (!answered && answered.error().code == ETIMEDOUT && BootClock::now() < deadline);
  HITHER_TRY(answered);

  const auto first = std::ranges::find_if(watched, [](const pollfd& one) { return one.revents != 0; });
  Descriptor& made = attempts[static_cast<std::size_t>(first - watched.begin())];
  int error = 0;
  socklen_t size = sizeof error;
  getsockopt(made.get(), SOL_SOCKET, SO_ERROR, &error, &size);
  if (error != 0) {
    return fail(error);
  }
  return std::move(made);
}

Address address_from(const Descriptor& socket, decltype(&getsockname) ask) {
  sockaddr_storage storage{};
  socklen_t size = sizeof storage;
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  return ask(socket.get(), address, &size) == 0 ? address_in(*address) : Address{};
}

}  // namespace

Result<Descriptor> listen_on(const Address& address) {
  Result<Descriptor> made = listen_once(address);
  if (!made) {
    return fail(made.error().code, fmt::format("cannot listen on {} ({}); choose another with --listen",
                                               address.text(), made.error().describe()));
  }
  return made;
}

Result<Descriptor> connect_to(const Address& address, Instant deadline, const std::stop_token& stop) {
  HITHER_ASSIGN(const Candidates candidates, resolve(address));
  for (const addrinfo* next = candidates.get();; next = next->ai_next) {
    if (next->ai_next == nullptr) {
      return connect_once(*next, deadline, stop);
    }
    // An address that swallows packets must leave time for the others.
    const Instant now = BootClock::now();
    if (Result<Descriptor> made = connect_once(*next, now + (deadline - now) / 3, stop)) {
      return made;
    }
  }
}

Result<Descriptor> connect_if_near(const Candidates& candidates) {
  constexpr auto kNear = std::chrono::milliseconds(2);
  for (const addrinfo* next = candidates.get(); next != nullptr; next = next->ai_next) {
    // The wait may overrun on a busy machine, so the kernel's own measure decides.
    if (Result<Descriptor> made = connect_once(*next, BootClock::now() + kNear, {});
        made && least_round_trip(*made) < kNear) {
      return made;
    }
  }
  return fail(ETIMEDOUT);
}

Result<void> wait_for(const Descriptor& descriptor, short events, Instant deadline,
                      const std::stop_token& stop) {
  pollfd watched{.fd = descriptor.get(), .events = events};
  return wait_for_any({&watched, 1}, deadline, stop);
}

Outflow outflow_of(const Descriptor& socket) {
  tcp_info info{};
  socklen_t size = sizeof info;
  getsockopt(socket.get(), IPPROTO_TCP, TCP_INFO, &info, &size);
  // Probes count up instead when nothing can even leave, as after a change of address.
  if (info.tcpi_retransmits != 0 || info.tcpi_probes != 0) {
    return Outflow::kStalled;
  }
  return info.tcpi_unacked != 0 ? Outflow::kMoving : Outflow::kIdle;
}

Address local_address(const Descriptor& socket) { return address_from(socket, getsockname); }

Address remote_address(const Descriptor& socket) { return address_from(socket, getpeername); }

Address address_in(const sockaddr& address) {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  const socklen_t size = address.sa_family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6);
  if (getnameinfo(&address, size, host.data(), host.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    return {};
  }
  return {.host = host.data(), .port = static_cast<std::uint16_t>(std::stoi(port.data()))};
}

}  // namespace hither::net
