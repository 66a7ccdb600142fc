#include "relay.h"

#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <vector>

#include "base/bytes.h"
#include "support/postgres_server.h"

namespace hither::kv {
namespace {

sockaddr_in loopback(std::uint16_t port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

sockaddr* as_any(sockaddr_in& address) { return static_cast<sockaddr*>(static_cast<void*>(&address)); }

Descriptor make_socket() {
  Descriptor made(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  setsockopt(made.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
  return made;
}

/// Nothing at the end of the stream, and no bytes if none have come.
std::optional<std::string> receive(const Descriptor& from) {
  std::string bytes(64 * kKiB, '\0');
  const ssize_t count = recv(from.get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
  if (count == 0 || (count < 0 && errno != EAGAIN)) {
    return std::nullopt;
  }
  bytes.resize(static_cast<std::size_t>(std::max<ssize_t>(count, 0)));
  return bytes;
}

void pass(std::string_view bytes, const Descriptor& to) {
  send(to.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

}  // namespace

Relay::Relay(std::uint16_t target) : target_(target), listener_(make_socket()) {
  sockaddr_in address = loopback(0);
  socklen_t size = sizeof(address);
  HITHER_CHECK(bind(listener_.get(), as_any(address), size) == 0 && listen(listener_.get(), 64) == 0 &&
               getsockname(listener_.get(), as_any(address), &size) == 0);
  port_ = ntohs(address.sin_port);
  thread_ = std::jthread([this](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      serve();
    }
  });
}

std::string Relay::url() const {
  return fmt::format("postgresql://{}:{}@127.0.0.1:{}/hither", PostgresServer::kUser,
                     PostgresServer::kPassword, port_);
}

void Relay::lose_next_answer() { loses_next_ = true; }

void Relay::hold_back(std::size_t bytes) { holds_next_ = bytes; }

void Relay::await_holding() const { is_holding_.wait(false); }

void Relay::release() {
  releases_ = true;
  is_holding_.wait(true);
}

void Relay::serve() {
  std::vector<pollfd> watched{{.fd = listener_.get(), .events = POLLIN}};
  for (const Pair& pair : pairs_) {
    if (!pair.held) {
      watched.push_back({.fd = pair.client.get(), .events = POLLIN});
      watched.push_back({.fd = pair.server.get(), .events = POLLIN});
    }
  }
  poll(watched.data(), watched.size(), 5);
  if (watched.front().revents != 0) {
    const Pair& pair = pairs_.emplace_back(
        Descriptor(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)), make_socket());
    sockaddr_in address = loopback(target_);
    std::ignore = connect(pair.server.get(), as_any(address), sizeof(address));
    ++connections_;
  }
  pairs_.remove_if([this](Pair& pair) {
    if (!pair.held) {
      return !pass_request(pair) || (!pair.held && !pass_answer(pair));
    }
    if (!releases_.exchange(false)) {
      return false;
    }
    pass(*pair.held, pair.server);
    shutdown(pair.server.get(), SHUT_WR);
    for (char byte = 0; recv(pair.server.get(), &byte, 1, 0) > 0;) {
    }
    is_holding_ = false;
    is_holding_.notify_all();
    return true;
  });
}

bool Relay::pass_request(Pair& pair) {
  std::optional<std::string> bytes = receive(pair.client);
  if (!bytes || bytes->empty()) {
    return bytes.has_value();
  }
  pair.awaits_answer = true;
  pair.is_doomed = pair.is_doomed || loses_next_.exchange(false);
  const std::size_t passed = bytes->size() - std::min(holds_next_.exchange(0), bytes->size());
  pass(std::string_view(*bytes).substr(0, passed), pair.server);
  if (passed < bytes->size()) {
    pair.held = bytes->substr(passed);
    is_holding_ = true;
    is_holding_.notify_all();
  }
  return true;
}

bool Relay::pass_answer(Pair& pair) {
  const std::optional<std::string> bytes = receive(pair.server);
  if (!bytes || bytes->empty()) {
    return bytes.has_value();
  }
  if (std::exchange(pair.awaits_answer, false)) {
    ++round_trips_;
  }
  if (!pair.is_doomed) {
    pass(*bytes, pair.client);
  }
  return !pair.is_doomed;
}

}  // namespace hither::kv
