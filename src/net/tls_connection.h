#pragma once

#include <cstddef>
#include <limits>
#include <memory>

#include "net/connection.h"
#include "net/tls_stream.h"

namespace hither::net {

struct ConnectionLimits {
  std::size_t frame_size = kMaximumFrameSize;  ///< Of frames received.
  /// Reading stops while more than this waits to be sent. If both ends had a limit, they could deadlock.
  std::size_t backlog = std::numeric_limits<std::size_t>::max();
};

/// `stream` has finished its handshake, and is between frames. What is sent before start() waits for it.
std::shared_ptr<Connection> make_connection(std::unique_ptr<TlsStream> stream, Peer peer,
                                            ConnectionLimits limits);

}  // namespace hither::net
