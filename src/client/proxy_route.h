#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "client/chunk_route.h"
#include "client/profile.h"

namespace hither::client {

struct ProxyConnection {
  std::shared_ptr<net::Connection> connection;  ///< On which the proxy has admitted this client.
  Duration round_trip = Duration::max();        ///< As the kernel saw it during the handshake.
};

/// It gives up soon after `stop`. Thread-safe.
using DialProxy = std::function<Result<ProxyConnection>(const net::Address&, const std::stop_token& stop)>;

/// With the certificate that the profile holds at each dial, so it follows renewals.
DialProxy make_proxy_dial(const Folders& folders, const std::string& name);

/// Sends chunks through the nearest of the volume's proxy groups, if it has any. See
/// docs/protocol/proxies.md.
MakeRoute make_proxy_route(DialProxy dial);

}  // namespace hither::client
