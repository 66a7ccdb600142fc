#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "net/opening.h"
#include "net/quic/client.h"
#include "net/server_notes.h"

namespace hither::net::quic {

/// A client's sessions. It opens a stream on one that can take another, and else starts one. Thread-safe.
class Pool {
 public:
  struct Wish {
    const Address& address;
    std::vector<Endpoint> servers;  ///< What the address resolves to.
    const TlsContext& context;
    const std::optional<Frame>& early;  ///< As for Carriers::open().
  };

  /// `notes` keep its tickets.
  explicit Pool(std::shared_ptr<ServerNotes> notes) : notes_(std::move(notes)) {}

  /// Whether open() would now need no handshake.
  [[nodiscard]] bool has_session(const Wish& wish);

  /// Blocks until the server has been heard from. An error's message holds only the cause.
  Result<Opened> open(const Wish& wish, Instant deadline, const std::stop_token& stop);

 private:
  struct Entry {
    Endpoint server;
    TlsContext context;
    std::weak_ptr<Client> session;
  };

  struct Started {
    std::shared_ptr<Stream> stream;
    bool has_asked = false;
  };

  Result<Opened> attempt(const Wish& wish, const Endpoint& server, const Resumption& resumption,
                         Instant deadline, const std::stop_token& stop);
  Result<Started> start_stream(const Wish& wish, const Endpoint& server, const Resumption& resumption);

  /// One that has room, or null. Needs the mutex.
  std::shared_ptr<Client> find_session(const Endpoint& server, const TlsContext& context);

  const std::shared_ptr<ServerNotes> notes_;
  std::mutex mutex_;
  std::vector<Entry> entries_;
  Endpoint last_reached_;
};

}  // namespace hither::net::quic
