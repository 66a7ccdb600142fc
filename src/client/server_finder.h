#pragma once

#include <condition_variable>
#include <mutex>
#include <optional>
#include <vector>

#include "net/carriers.h"
#include "proto/enrolment.pb.h"

namespace hither::client {

struct Admitted {
  net::Line line;
  proto::Admission admission;
  std::string greeting;  ///< The server's Greeting, if it came with the handshake.
};

/// Finds the server that holds a client's volume. It tries further addresses while one is slow, follows
/// redirects, and waits some seconds for a volume that is between servers. Thread-safe.
class ServerFinder {
 public:
  /// The arguments are those of net::Carriers.
  explicit ServerFinder(net::Transport transport = net::Transport::kTcp, std::string notes_folder = {})
      : carriers_(transport, std::move(notes_folder)) {}

  /// `known` must not be empty. Over TCP, starts no thread if it is one address, and that is not of a
  /// cluster. EAGAIN if servers answer, and none has the volume.
  Result<Admitted> find(const std::vector<net::Address>& known, const net::TlsContext& context,
                        net::WallTime now);

 private:
  class Search;

  net::Carriers carriers_;

  // Shared by the searches, so that a mount's many connections ask no more often than one would.
  std::mutex mutex_;
  std::condition_variable changed_;
  std::optional<net::Address> holder_;  ///< The last that a search found,
  std::uint64_t finds_ = 0;             ///< and how many have.
  Instant next_repeat_;
};

/// Those that can be read.
std::vector<net::Address> servers_in(const proto::Admission& admission);

}  // namespace hither::client
