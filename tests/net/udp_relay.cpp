#include "net/udp_relay.h"

#include "support/expect.h"

namespace hither::net {
namespace {

/// Each way. With none, rounding can make a ticket seem older to the client than to the server, which then
/// refuses early data.
constexpr std::chrono::milliseconds kDelay{2};

quic::UdpSocket bound_to(const std::string& host, std::uint16_t port = 0) {
  return must(quic::UdpSocket::bind_to(endpoint_of({.host = host, .port = port})));
}

}  // namespace

quic::Endpoint endpoint_of(const Address& address) {
  return quic::endpoints_of(must(resolve(address))).front();
}

UdpRelay::UdpRelay(const Address& server)
    : server_(endpoint_of(server)),
      front_(bound_to("127.0.0.1", port_.number)),
      back_(bound_to("127.0.0.1")),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void UdpRelay::set_filter(Filter filter) {
  const std::scoped_lock lock(mutex_);
  filter_ = std::move(filter);
}

void UdpRelay::change_host(const std::string& host) {
  const std::scoped_lock lock(mutex_);
  back_ = bound_to(host);
}

std::vector<std::string> UdpRelay::take_record() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(record_, {});
}

void UdpRelay::send_to_server(std::string_view datagram) {
  const std::scoped_lock lock(mutex_);
  must(back_.send({.local = back_.local(), .remote = server_}, datagram, datagram.size()));
}

void UdpRelay::run(const std::stop_token& stop) {
  std::vector<std::pair<bool, std::string>> held;
  while (!stop.stop_requested()) {
    std::this_thread::sleep_for(kDelay);
    const std::scoped_lock lock(mutex_);
    for (const auto& [to_server, datagram] : std::exchange(held, {})) {
      pass(to_server, datagram);
    }
    const auto from_client = [&](const quic::Route& route, std::string_view datagram) {
      client_ = route;
      record_.emplace_back(datagram);
      held.emplace_back(true, datagram);
    };
    const auto from_server = [&](const quic::Route&, std::string_view datagram) {
      held.emplace_back(false, datagram);
    };
    while (front_.receive(from_client).value_or(false) || back_.receive(from_server).value_or(false)) {
    }
  }
}

void UdpRelay::pass(bool to_server, std::string_view datagram) {
  if (!filter_ || filter_(to_server, datagram)) {
    std::ignore = to_server
                      ? back_.send({.local = back_.local(), .remote = server_}, datagram, datagram.size())
                      : front_.send(client_, datagram, datagram.size());
  }
}

}  // namespace hither::net
