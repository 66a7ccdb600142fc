#include "support/reserved_port.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include <bit>
#include <random>
#include <system_error>

namespace hither {
namespace {

/// Nothing can hold a UDP port for a later owner, so these lie below the range from which the kernel gives
/// QUIC's clients theirs. Those of scripts/s3-server come next.
constexpr std::uint16_t kFirstPort = 10'000;
constexpr std::uint16_t kLastPort = 19'999;
constexpr int kMostTries = 100;

/// Empty if anyone has the port.
Descriptor bind_alone(int type, std::uint16_t port) {
  Descriptor bound(socket(AF_INET, type | SOCK_CLOEXEC, 0));
  const auto address = std::bit_cast<sockaddr>(
      sockaddr_in{.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}});
  return bind(bound.get(), &address, sizeof address) == 0 ? std::move(bound) : Descriptor();
}

}  // namespace

ReservedPort reserve_port() {
  std::random_device random;
  for (int tried = 0; tried < kMostTries; ++tried) {
    const std::uint16_t port = std::uniform_int_distribution(kFirstPort, kLastPort)(random);
    Descriptor holder = bind_alone(SOCK_STREAM, port);
    // Only once it is bound, or two tests could share it.
    const int on = 1;
    if (holder && bind_alone(SOCK_DGRAM, port) &&
        setsockopt(holder.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0) {
      return {.holder = std::move(holder), .number = port};
    }
  }
  throw std::system_error(errno, std::generic_category(), "cannot find a free port on loopback");
}

}  // namespace hither
