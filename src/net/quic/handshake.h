#pragma once

#include <memory>
#include <optional>
#include <string>

#include "net/tls_context.h"

struct ngtcp2_conn;

/// TLS for QUIC. OpenSSL 3.0 has no interface for it, so GnuTLS does the handshake, and TlsContext still
/// judges the certificates.
namespace hither::net::quic {

/// A TlsContext in the form that GnuTLS needs. A server's also holds the key of its tickets, so they end with
/// it. A server's is for one thread, and a client's is thread-safe.
class Credentials;

std::shared_ptr<Credentials> make_credentials(TlsContext context);

/// A peer's certificate, and that of the authority which vouches for it.
struct Proof {
  Certificate certificate;
  Certificate authority;
};

/// One side of one handshake, which ngtcp2 drives. Not thread-safe.
class Handshake {
 public:
  /// `connection` must not be used once this is gone.
  Handshake(std::shared_ptr<Credentials> credentials, ngtcp2_conn* connection);
  Handshake(const Handshake&) = delete;
  Handshake& operator=(const Handshake&) = delete;
  ~Handshake();

  /// For a client, before its first packet. False if the ticket is of no use.
  bool resume(const std::string& ticket);

  /// For a client: the ticket that has come since the last call, or nothing.
  std::string take_ticket();

  /// For a server, once the handshake is done.
  void send_ticket();

  [[nodiscard]] bool accepted_early_data() const;

  /// Whether the peer's certificate was not one to trust.
  [[nodiscard]] bool has_refused() const;

  /// Only after the handshake, or after early data. Nothing for a peer without a certificate.
  [[nodiscard]] std::optional<Proof> proof();

 private:
  struct State;

  std::unique_ptr<State> state_;
};

}  // namespace hither::net::quic
