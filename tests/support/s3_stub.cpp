#include "support/s3_stub.h"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <bit>

#include "s3/text.h"

namespace hither {
namespace {

HttpStub::Request parse_head(std::string_view head) {
  const auto [first, fields] = s3::split_at(head, "\r\n");
  const auto [method, rest] = s3::split_at(first, " ");
  HttpStub::Request request{.method = std::string(method),
                            .target = std::string(s3::split_at(rest, " ").first)};
  for (std::string_view left = fields; !left.empty(); left = s3::split_at(left, "\r\n").second) {
    const auto [name, value] = s3::split_at(s3::split_at(left, "\r\n").first, ":");
    request.headers[s3::lower_case(name)] = s3::trim(value);
  }
  return request;
}

}  // namespace

HttpStub::Reply HttpStub::s3_error(int status, const std::string& code, const std::string& more) {
  return {.status = status,
          .body = fmt::format(R"(<?xml version="1.0"?><Error><Code>{}</Code>{}</Error>)", code, more)};
}

HttpStub::HttpStub(std::function<Reply(const Request&)> answer)
    : answer_(std::move(answer)),
      listener_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)),
      stop_(eventfd(0, EFD_CLOEXEC)) {
  auto address =
      std::bit_cast<sockaddr>(sockaddr_in{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}});
  socklen_t length = sizeof address;
  HITHER_CHECK(bind(listener_.get(), &address, length) == 0 && listen(listener_.get(), SOMAXCONN) == 0 &&
               getsockname(listener_.get(), &address, &length) == 0);
  endpoint_ = fmt::format("http://127.0.0.1:{}", ntohs(std::bit_cast<sockaddr_in>(address).sin_port));
  acceptor_ = std::jthread([this] { accept_all(); });
}

HttpStub::~HttpStub() { eventfd_write(stop_.get(), 1); }

void HttpStub::accept_all() {
  while (await(listener_, POLLIN)) {
    Descriptor socket(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
    if (!socket) {
      continue;
    }
    const int on = 1;
    setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    ++accepted_;
    workers_.remove_if([](const Worker& worker) { return worker.done.load(); });
    Worker& worker = workers_.emplace_back();
    worker.thread = std::jthread([this, &worker, socket = std::move(socket)] {
      serve(socket);
      // Unlike closing, this ends the connection even if a forked child holds it too, and with a reset.
      const sockaddr nowhere{.sa_family = AF_UNSPEC};
      std::ignore = connect(socket.get(), &nowhere, sizeof nowhere);
      worker.done = true;
    });
  }
}

void HttpStub::serve(const Descriptor& socket) {
  constexpr std::string_view kEndOfHead = "\r\n\r\n";
  std::string buffer;
  while (true) {
    while (!buffer.contains(kEndOfHead)) {
      if (!receive(socket, buffer)) {
        return;
      }
    }
    Request request = parse_head(s3::split_at(buffer, kEndOfHead).first);
    buffer.erase(0, buffer.find(kEndOfHead) + kEndOfHead.size());
    const auto stated = request.headers.find("content-length");
    const std::size_t length =
        stated == request.headers.end() ? 0 : s3::parse_number(stated->second).value_or(0);
    while (buffer.size() < length) {
      if (!receive(socket, buffer)) {
        return;
      }
    }
    request.body = buffer.substr(0, length);
    buffer.erase(0, length);
    if (!deliver(socket, answer_(request))) {
      return;
    }
  }
}

bool HttpStub::deliver(const Descriptor& socket, const Reply& reply) {
  if (reply.delivery == Delivery::kReset) {
    return false;
  }
  if (reply.delivery != Delivery::kNever) {
    std::string head =
        fmt::format("HTTP/1.1 {} Stub\r\ncontent-length: {}\r\n", reply.status, reply.body.size());
    for (const auto& [name, value] : reply.headers) {
      head += fmt::format("{}: {}\r\n", name, value);
    }
    if (reply.delivery == Delivery::kWhole) {
      return send_all(socket, head + "\r\n") && send_all(socket, reply.body);
    }
    const std::string whole = head + "\r\n" + reply.body;
    send_all(socket, reply.body.empty() ? "" : whole.substr(0, whole.size() - (reply.body.size() + 1) / 2));
    shutdown(socket.get(), SHUT_WR);
  }
  for (std::string ignored; receive(socket, ignored);) {
    ignored.clear();
  }
  return false;
}

bool HttpStub::await(const Descriptor& socket, short events) {
  std::array<pollfd, 2> watched{pollfd{.fd = socket.get(), .events = events},
                                pollfd{.fd = stop_.get(), .events = POLLIN}};
  return TEMP_FAILURE_RETRY(poll(watched.data(), watched.size(), -1)) > 0 && watched[1].revents == 0;
}

bool HttpStub::receive(const Descriptor& socket, std::string& buffer) {
  std::array<char, 65536> bytes;
  const ssize_t count = await(socket, POLLIN) ? recv(socket.get(), bytes.data(), bytes.size(), 0) : 0;
  if (count > 0) {
    buffer.append(bytes.data(), static_cast<std::size_t>(count));
  }
  return count > 0 || (count < 0 && errno == EAGAIN);
}

bool HttpStub::send_all(const Descriptor& socket, std::string_view bytes) {
  while (!bytes.empty() && await(socket, POLLOUT)) {
    const ssize_t count = send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN) {
      return false;
    }
    bytes.remove_prefix(count < 0 ? 0 : static_cast<std::size_t>(count));
  }
  return bytes.empty();
}

}  // namespace hither
