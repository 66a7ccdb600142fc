// Apart from socket.cpp, because the kernel's tcp_info clashes with glibc's shorter one.
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include "net/socket.h"

namespace hither::net {

Duration least_round_trip(const Descriptor& socket) {
  tcp_info info{};
  socklen_t size = sizeof info;
  return getsockopt(socket.get(), IPPROTO_TCP, TCP_INFO, &info, &size) == 0
             ? std::chrono::microseconds(info.tcpi_min_rtt)
             : Duration::max();
}

}  // namespace hither::net
