#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "net/quic/stream.h"
#include "net/quic/udp.h"

namespace hither::net::quic {

/// What lets a later session with the same server skip round trips. The ticket is as secret as a key.
struct Resumption {
  std::string ticket;
  std::string token;
};

/// A client's session with one server. It follows this machine to a new address, and ends with its last
/// stream. Thread-safe, and never blocks.
class Client {
 public:
  /// `keep` gets each newer Resumption, on a network thread. An error carries only an errno.
  static Result<std::shared_ptr<Client>> start(const Endpoint& server,
                                               std::shared_ptr<Credentials> credentials,
                                               Resumption resumption, std::function<void(Resumption)> keep);

  virtual ~Client() = default;

  /// False if the session has ended, is stalled or is full.
  [[nodiscard]] virtual bool has_room() = 0;

  /// The handle of a new stream, or null if there is no room. On a session that resumes, `first` goes as
  /// early data. Nothing else may be sent before Stream::await_server() returns.
  virtual std::shared_ptr<Stream> open(const std::optional<Frame>& first) = 0;
};

}  // namespace hither::net::quic
