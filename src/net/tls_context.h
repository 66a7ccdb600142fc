#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "net/certificate.h"
#include "net/tls_use.h"

struct ssl_ctx_st;

namespace hither::net {

/// Who we are in TLS 1.3, and whom we trust: an authority and a role, never a host name. A handshake checks
/// no dates; the Listener and the Line do. Immutable, cheap to copy and thread-safe.
class TlsContext {
 public:
  /// Accepts clients of this authority, and peers with no certificate. With `drops_tls`, it goes on in the
  /// clear with those that ask for it.
  static TlsContext for_server(const Identity& identity, const Certificate& authority,
                               bool drops_tls = false);

  /// Accepts only a server of the authority with this fingerprint, in hexadecimal.
  static TlsContext for_client(const std::optional<Identity>& identity, const std::string& authority,
                               TlsUse use = TlsUse::kAlways);

  /// Accepts only a proxy of the authority with this fingerprint, for the volume of `identity`.
  static TlsContext for_client_of_proxy(const Identity& identity, const std::string& authority);

  /// Gives a for_server() context for the proxy_name() that a client asks for, or nothing to refuse it. Runs
  /// on a network thread.
  using Choose = std::function<std::optional<TlsContext>(const std::string& name)>;

  /// Accepts with one of several identities.
  static TlsContext for_proxy(Choose choose);

  /// What a client asks a proxy for, in the clear, so that it shows the certificate for the right volume.
  static std::string proxy_name(const std::string& authority, const std::string& volume);

  /// The name to ask for, or nothing.
  [[nodiscard]] const std::string& wanted_name() const { return wanted_name_; }

  /// The ALPN name by which both sides agree to go on in the clear.
  static constexpr std::string_view kClearProtocol = "hither-clear";

  /// Of a client.
  [[nodiscard]] TlsUse use() const { return use_; }

  /// For a handshake that OpenSSL does not run: our identity, and the authority that a server shows with it.
  [[nodiscard]] const std::optional<Identity>& identity() const { return identity_; }
  [[nodiscard]] const std::optional<Certificate>& authority() const { return authority_; }

  /// For the same: the first of these DER certificates and its authority, if we trust it as our peer's.
  [[nodiscard]] std::optional<std::pair<Certificate, Certificate>> vouch_for(
      std::span<const std::string_view> chain) const;

  [[nodiscard]] bool is_server() const { return trust_ == nullptr; }
  [[nodiscard]] ssl_ctx_st* handle() const { return handle_.get(); }

 private:
  struct Trust;

  TlsContext();
  void trust(Trust trusted);
  void present(const Identity& identity);

  std::shared_ptr<ssl_ctx_st> handle_;
  std::optional<Identity> identity_;
  std::optional<Certificate> authority_;
  std::string wanted_name_;
  TlsUse use_ = TlsUse::kAlways;

  // OpenSSL holds their addresses.
  std::shared_ptr<Trust> trust_;
  std::shared_ptr<Choose> choose_;
};

}  // namespace hither::net
