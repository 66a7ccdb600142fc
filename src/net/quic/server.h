#pragma once

#include <functional>
#include <memory>
#include <string>

#include "net/listener.h"

namespace hither::net::quic {

/// Accepts QUIC on the UDP port of `options.address`, and makes an Arrival of each stream. All its sessions
/// share one thread, and end with it. `contexts` gives the context for each handshake. `secret` is for Gate.
Result<std::unique_ptr<Listener>> listen(std::function<TlsContext()> contexts, std::string secret,
                                         ListenerOptions options, std::function<void(Arrival)> on_arrival);

}  // namespace hither::net::quic
