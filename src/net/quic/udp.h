#pragma once

#include <netinet/in.h>
#include <sys/socket.h>

#include <functional>
#include <string_view>
#include <vector>

#include "base/file.h"
#include "base/result.h"
#include "net/address.h"
#include "net/socket.h"

namespace hither::net::quic {

/// An IPv4 or IPv6 address with its port, as the kernel has it.
struct Endpoint {
  sockaddr_in6 storage{};
  socklen_t size = 0;

  static Endpoint of(const sockaddr* address, socklen_t size);

  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  [[nodiscard]] Address address() const;
  bool operator==(const Endpoint& other) const;
};

std::vector<Endpoint> endpoints_of(const Candidates& candidates);

struct Route {
  Endpoint local;
  Endpoint remote;

  bool operator==(const Route&) const = default;
};

/// A non-blocking UDP socket that moves many datagrams in a system call. Errors carry only an errno. Not
/// thread-safe.
class UdpSocket {
 public:
  /// The most that one send() takes.
  static constexpr std::size_t kMostDatagrams = 44;

  static Result<UdpSocket> bind_to(const Endpoint& local);

  /// From the address that the kernel now prefers for `remote`.
  static Result<UdpSocket> connect_to(const Endpoint& remote);

  /// `bytes` are datagrams of `segment` bytes each, of which the last may be shorter.
  Result<void> send(const Route& route, std::string_view bytes, std::size_t segment);

  /// Passes on one batch of datagrams, none of them empty. True if more may be waiting.
  Result<bool> receive(const std::function<void(const Route&, std::string_view)>& take);

  [[nodiscard]] const Descriptor& descriptor() const { return socket_; }
  [[nodiscard]] const Endpoint& local() const { return local_; }

 private:
  static Result<UdpSocket> make(const Endpoint& endpoint, bool connected);
  Result<void> send_once(const Route& route, std::string_view bytes, std::size_t segment);

  Descriptor socket_;
  Endpoint local_;
  bool connected_ = false;
  bool segments_ = false;  ///< Whether the kernel cuts a batch into datagrams for us.
};

/// A socket that becomes readable when this machine's addresses or routes change. None where that is barred.
Descriptor watch_routes();

}  // namespace hither::net::quic
