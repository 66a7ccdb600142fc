#pragma once

#include <memory>
#include <optional>
#include <string>

#include "net/certificate.h"

struct ssl_ctx_st;

namespace hither::net {

/// Who we are in TLS 1.3, and whom we trust: an authority and a role, never a host name. A handshake checks
/// no dates; the Listener and the Line do. Immutable, cheap to copy and thread-safe.
class TlsContext {
 public:
  /// Accepts clients of this authority, and peers with no certificate.
  static TlsContext for_server(const Identity& identity, const Certificate& authority);

  /// Accepts only a server of the authority with this fingerprint, in hexadecimal.
  static TlsContext for_client(const std::optional<Identity>& identity, const std::string& authority);

  [[nodiscard]] bool is_server() const { return authority_ == nullptr; }
  [[nodiscard]] ssl_ctx_st* handle() const { return handle_.get(); }

 private:
  TlsContext();
  void present(const Identity& identity) const;

  std::shared_ptr<ssl_ctx_st> handle_;
  std::shared_ptr<std::string> authority_;  ///< A client's. OpenSSL holds its address.
};

}  // namespace hither::net
