#pragma once

#include <functional>
#include <memory>
#include <string>

#include "base/clock.h"
#include "base/result.h"
#include "net/frame.h"

namespace hither::net {

/// Who is at the other end, from a certificate that our authority signed.
struct Peer {
  std::string address;
  std::string client;  ///< The enrolled client's unique id. Empty for a server, or with no certificate.
  std::string name;    ///< What its invitation called it, if anything.
  std::string volume;
  std::string folder = "/";
  bool read_only = false;
  std::string proxy_group;  ///< Empty unless it is a proxy, which has a `client` id too.
  bool is_server = false;   ///< Another server of the cluster has called. It has no `client` or `volume`.
  std::string authority;    ///< Only on a connection that we dialled: the authority's certificate, as PEM.
  std::string greeting;     ///< Likewise: the server's Greeting, if it came with the handshake.
  std::string carrier;      ///< For people: tcp or quic.
};

/// How the bytes that have been sent are faring.
enum class Outflow : std::uint8_t {
  kIdle,     ///< None is on its way.
  kMoving,   ///< The peer's machine has yet to acknowledge some.
  kStalled,  ///< And that is overdue.
};

/// An ordered, reliable stream of frames in each direction. Thread-safe. No method blocks, or runs a
/// callback before it returns.
class Connection {
 public:
  struct Callbacks {
    std::function<void(Frame)> on_frame;
    std::function<void(Error)> on_close;  ///< Once, and last. The callbacks are then destroyed.
  };

  virtual ~Connection() = default;

  /// Starts reading. Callbacks run one at a time on a network thread, and must not block. The connection
  /// lives at least until it is closed. Called again from on_frame, it hands later frames to new callbacks.
  virtual void start(Callbacks callbacks) = 0;

  /// Queues the frame. Does nothing once the connection is closed.
  virtual void send(Frame frame) = 0;

  /// Closes at once, dropping what is queued. on_close follows.
  virtual void close() = 0;

  /// Stops or resumes reading, to bound the work that a peer can pile up. Reading also stops by itself
  /// on an accepted connection, for as long as the peer leaves more than 64 MiB unread.
  virtual void set_paused(bool paused) = 0;

  /// When bytes last arrived, even part of a frame.
  [[nodiscard]] virtual Instant last_heard() const = 0;

  /// A carrier that cannot tell is always idle.
  [[nodiscard]] virtual Outflow outflow() { return Outflow::kIdle; }

  [[nodiscard]] virtual const Peer& peer() const = 0;
};

/// Opens a new authenticated connection to the server, blocking for a few seconds at most. Thread-safe.
/// EACCES means that the server refuses this client, or is not the server that it joined.
using Dial = std::function<Result<std::shared_ptr<Connection>>()>;

}  // namespace hither::net
