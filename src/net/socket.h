#pragma once

#include <netdb.h>

#include <memory>
#include <stop_token>

#include "base/clock.h"
#include "base/file.h"
#include "base/result.h"
#include "net/address.h"
#include "net/connection.h"

/// TCP sockets, all non-blocking and tuned for Hither's traffic, and what UDP shares with them.
namespace hither::net {

using Candidates = std::unique_ptr<addrinfo, void (*)(addrinfo*)>;

/// The host's addresses, the best first. An error's message holds only the cause.
Result<Candidates> resolve(const Address& address);

/// False if the kernel refuses.
bool set_option(const Descriptor& socket, int level, int name, int value);

/// Accepted sockets inherit the tuning.
Result<Descriptor> listen_on(const Address& address);

/// Tries each of the host's addresses. An error's message holds only the cause.
Result<Descriptor> connect_to(const Address& address, Instant deadline, const std::stop_token& stop = {});

/// As connect_to(), if the server's kernel answers within 2 ms.
Result<Descriptor> connect_if_near(const Candidates& candidates);

/// Blocks until poll(2) reports one of `events`, or an error on the descriptor. ETIMEDOUT otherwise, or
/// ECANCELED soon after `stop`.
Result<void> wait_for(const Descriptor& descriptor, short events, Instant deadline,
                      const std::stop_token& stop = {});

Outflow outflow_of(const Descriptor& socket);

/// The least that the kernel has lately seen, so a busy peer does not lengthen it. It ends at a tunnel's
/// mouth.
Duration least_round_trip(const Descriptor& socket);

Address local_address(const Descriptor& socket);
Address remote_address(const Descriptor& socket);

/// `address` is a whole sockaddr_in or sockaddr_in6.
Address address_in(const sockaddr& address);

}  // namespace hither::net
