#include "net/quic/udp.h"

#include <linux/rtnetlink.h>
#include <netdb.h>
#include <netinet/udp.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>

#include "base/bytes.h"

namespace hither::net::quic {
namespace {

constexpr std::size_t kBatch = 16;
constexpr std::size_t kLargestReceipt = 64 * kKiB;  // The kernel joins datagrams up to this size.

/// The kernel lowers this to net.core.rmem_max and wmem_max, which are 208 KiB by default.
constexpr int kWantedBuffer = 4 * kMiB;

struct alignas(cmsghdr) Notes {
  std::array<char, CMSG_SPACE(sizeof(in6_pktinfo)) + CMSG_SPACE(sizeof(int))> bytes{};
};

bool is_ipv4(const Endpoint& endpoint) { return endpoint.storage.sin6_family == AF_INET; }

template <typename Value>
void add_note(msghdr& message, int level, int type, const Value& value) {
  auto* note = reinterpret_cast<cmsghdr*>(static_cast<char*>(message.msg_control) + message.msg_controllen);
  note->cmsg_len = CMSG_LEN(sizeof value);
  note->cmsg_level = level;
  note->cmsg_type = type;
  std::memcpy(CMSG_DATA(note), &value, sizeof value);
  message.msg_controllen += CMSG_SPACE(sizeof value);
}

template <typename Value>
Value value_of(const void* bytes) {
  Value value{};
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

/// Puts the address that was called into `local`. Returns the size of the datagrams that were joined, or 0.
std::size_t read_notes(msghdr& message, Endpoint& local) {
  std::size_t segment = 0;
  for (cmsghdr* note = CMSG_FIRSTHDR(&message); note != nullptr; note = CMSG_NXTHDR(&message, note)) {
    if (note->cmsg_level == SOL_UDP && note->cmsg_type == UDP_GRO) {
      segment = static_cast<std::size_t>(value_of<int>(CMSG_DATA(note)));
    } else if (note->cmsg_level == IPPROTO_IPV6 && note->cmsg_type == IPV6_PKTINFO) {
      local.storage.sin6_addr = value_of<in6_pktinfo>(CMSG_DATA(note)).ipi6_addr;
    } else if (note->cmsg_level == IPPROTO_IP && note->cmsg_type == IP_PKTINFO) {
      auto address = value_of<sockaddr_in>(&local.storage);
      address.sin_addr = value_of<in_pktinfo>(CMSG_DATA(note)).ipi_addr;
      std::memcpy(&local.storage, &address, sizeof address);
    }
  }
  return segment;
}

}  // namespace

Endpoint Endpoint::of(const sockaddr* address, socklen_t size) {
  Endpoint made{.size = std::min<socklen_t>(size, sizeof storage)};
  std::memcpy(&made.storage, address, made.size);
  return made;
}

Address Endpoint::address() const { return address_in(*get()); }

bool Endpoint::operator==(const Endpoint& other) const {
  return size == other.size && std::memcmp(get(), other.get(), size) == 0;
}

std::vector<Endpoint> endpoints_of(const Candidates& candidates) {
  std::vector<Endpoint> all;
  for (const addrinfo* next = candidates.get(); next != nullptr; next = next->ai_next) {
    all.push_back(Endpoint::of(next->ai_addr, next->ai_addrlen));
  }
  return all;
}

Result<UdpSocket> UdpSocket::bind_to(const Endpoint& local) { return make(local, false); }

Result<UdpSocket> UdpSocket::connect_to(const Endpoint& remote) { return make(remote, true); }

Result<UdpSocket> UdpSocket::make(const Endpoint& endpoint, bool connected) {
  UdpSocket made;
  made.connected_ = connected;
  made.socket_ =
      Descriptor(socket(endpoint.storage.sin6_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const Descriptor& socket = made.socket_;
  if (!socket) {
    return fail(errno);
  }
  set_option(socket, SOL_SOCKET, SO_RCVBUF, kWantedBuffer);
  set_option(socket, SOL_SOCKET, SO_SNDBUF, kWantedBuffer);
  set_option(socket, SOL_UDP, UDP_GRO, 1);
  made.segments_ = set_option(socket, SOL_UDP, UDP_SEGMENT, 0);
  // QUIC finds the largest size itself, by probes that must not be fragmented. Anyone can forge ICMP.
  set_option(socket, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
  set_option(socket, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
  set_option(socket, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  if (!connected) {
    // On a machine with several addresses, an answer must come from the one that was called.
    set_option(socket, is_ipv4(endpoint) ? IPPROTO_IP : IPPROTO_IPV6,
               is_ipv4(endpoint) ? IP_PKTINFO : IPV6_RECVPKTINFO, 1);
  }
  made.local_.size = sizeof made.local_.storage;
  if ((connected ? connect : bind)(socket.get(), endpoint.get(), endpoint.size) != 0 ||
      getsockname(socket.get(), reinterpret_cast<sockaddr*>(&made.local_.storage), &made.local_.size) != 0) {
    return fail(errno);
  }
  return made;
}

Result<void> UdpSocket::send(const Route& route, std::string_view bytes, std::size_t segment) {
  if (segments_ && bytes.size() > segment) {
    Result<void> sent = send_once(route, bytes, segment);
    // EIO is a device that cannot compute checksums. For EINVAL, a single datagram tells the cause better.
    if (sent || (sent.error().code != EIO && sent.error().code != EINVAL)) {
      return sent;
    }
    segments_ = sent.error().code != EIO;
  }
  for (; !bytes.empty(); bytes.remove_prefix(std::min(segment, bytes.size()))) {
    HITHER_TRY(send_once(route, bytes.substr(0, segment), segment));
  }
  return {};
}

Result<void> UdpSocket::send_once(const Route& route, std::string_view bytes, std::size_t segment) {
  Notes notes;
  Endpoint remote = route.remote;
  iovec part{.iov_base = const_cast<char*>(bytes.data()), .iov_len = bytes.size()};
  msghdr message{.msg_iov = &part, .msg_iovlen = 1, .msg_control = notes.bytes.data()};
  if (!connected_) {
    message.msg_name = &remote.storage;
    message.msg_namelen = remote.size;
    if (is_ipv4(route.local)) {
      add_note(message, IPPROTO_IP, IP_PKTINFO,
               in_pktinfo{.ipi_spec_dst = value_of<sockaddr_in>(&route.local.storage).sin_addr});
    } else {
      add_note(message, IPPROTO_IPV6, IPV6_PKTINFO, in6_pktinfo{.ipi6_addr = route.local.storage.sin6_addr});
    }
  }
  if (bytes.size() > segment) {
    add_note(message, SOL_UDP, UDP_SEGMENT, static_cast<std::uint16_t>(segment));
  }
  return sendmsg(socket_.get(), &message, 0) < 0 ? fail(errno) : Result<void>();
}

Result<bool> UdpSocket::receive(const std::function<void(const Route&, std::string_view)>& take) {
  using Room = std::array<std::array<char, kLargestReceipt>, kBatch>;
  thread_local const std::unique_ptr<Room> room = std::make_unique_for_overwrite<Room>();
  std::array<mmsghdr, kBatch> messages{};
  std::array<iovec, kBatch> parts{};
  std::array<Notes, kBatch> notes;
  std::array<sockaddr_in6, kBatch> senders{};
  for (std::size_t index = 0; index < kBatch; ++index) {
    parts[index] = {.iov_base = (*room)[index].data(), .iov_len = kLargestReceipt};
    messages[index].msg_hdr = {.msg_name = &senders[index],
                               .msg_namelen = sizeof(sockaddr_in6),
                               .msg_iov = &parts[index],
                               .msg_iovlen = 1,
                               .msg_control = notes[index].bytes.data(),
                               .msg_controllen = sizeof(Notes::bytes)};
  }
  const int count = recvmmsg(socket_.get(), messages.data(), kBatch, 0, nullptr);
  if (count < 0) {
    return errno == EAGAIN ? Result<bool>(false) : fail(errno);
  }
  for (std::size_t index = 0; index < static_cast<std::size_t>(count); ++index) {
    msghdr& message = messages[index].msg_hdr;
    Route route{.local = local_,
                .remote = Endpoint::of(static_cast<const sockaddr*>(message.msg_name), message.msg_namelen)};
    const std::size_t joined = read_notes(message, route.local);
    for (std::string_view bytes((*room)[index].data(), messages[index].msg_len); !bytes.empty();) {
      const std::string_view datagram = bytes.substr(0, joined != 0 ? joined : bytes.size());
      take(route, datagram);
      bytes.remove_prefix(datagram.size());
    }
  }
  return count == kBatch;
}

Descriptor watch_routes() {
  Descriptor made(socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE));
  const sockaddr_nl groups{.nl_family = AF_NETLINK,
                           .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_ROUTE |
                                        RTMGRP_IPV6_IFADDR | RTMGRP_IPV6_ROUTE};
  if (!made || bind(made.get(), reinterpret_cast<const sockaddr*>(&groups), sizeof groups) != 0) {
    return {};
  }
  return made;
}

}  // namespace hither::net::quic
