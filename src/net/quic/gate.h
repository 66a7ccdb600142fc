#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "net/quic/udp.h"

namespace hither::net::quic {

/// All that a server does for datagrams of no session, which takes no memory. An answer is never larger than
/// what it answers. Immutable.
class Gate {
 public:
  /// With the same `secret` after a restart, it can tell earlier clients that their sessions are gone.
  explicit Gate(std::string secret) : secret_(std::move(secret)) {}

  /// The first packet of a client that has shown that it receives at its address.
  struct Newcomer {
    std::string client_id;
    std::string called_id;  ///< The id that this packet is addressed to,
    std::string first_id;   ///< and the one before a Retry, or the same.
    std::string token;
    bool retried = false;
  };

  struct Verdict {
    std::optional<Newcomer> newcomer;
    std::string answer;  ///< To be sent back, if not empty.
  };

  /// The id that a datagram is addressed to. Empty for what is not QUIC.
  [[nodiscard]] static std::string_view destination(std::string_view datagram);

  [[nodiscard]] Verdict judge(const Endpoint& sender, std::string_view datagram) const;

  /// A new connection id, which the gate will know for its own.
  [[nodiscard]] std::string make_id() const;
  [[nodiscard]] std::string reset_token(std::string_view id) const;

  /// Lets a later session from that host skip the Retry.
  [[nodiscard]] std::string address_token(const Endpoint& client) const;

 private:
  [[nodiscard]] std::string seal_id(std::string_view nonce) const;
  [[nodiscard]] std::string make_reset(std::string_view datagram) const;
  [[nodiscard]] std::string make_retry(const Endpoint& sender, const Newcomer& asker) const;

  const std::string secret_;
  /// Tokens carry the time since boot, so they must not outlast the process.
  const std::string token_secret_ = make_token_secret();

  static std::string make_token_secret();
};

}  // namespace hither::net::quic
