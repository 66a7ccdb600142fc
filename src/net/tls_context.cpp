#include "net/tls_context.h"

#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <vector>

#include "net/openssl.h"

namespace hither::net {
namespace {

/// Changes nothing. Only a server that drops TLS accepts it, which is how a client finds that out.
constexpr std::string_view kQuestionProtocol = "hither-is-clear";

void free_list(STACK_OF(X509) * list) { sk_X509_free(list); }

/// A server sends its authority's certificate along, so a client needs to know only the fingerprint.
bool verify_against_fingerprint(X509_STORE_CTX* check, const std::string& fingerprint) {
  const Owned<STACK_OF(X509), free_list> trusted(sk_X509_new_null());
  const STACK_OF(X509)* offered = X509_STORE_CTX_get0_untrusted(check);
  for (int index = 0; index < sk_X509_num(offered); ++index) {
    X509* candidate = sk_X509_value(offered, index);
    X509_up_ref(candidate);
    if (to_hex(Certificate(candidate).fingerprint()) == fingerprint) {
      sk_X509_push(trusted.get(), candidate);
    }
  }
  X509_STORE_CTX_set0_trusted_stack(check, trusted.get());
  return X509_verify_cert(check) == 1;
}

bool verify_is_proxy(X509_STORE_CTX* check, const std::string& volume) {
  X509* leaf = X509_STORE_CTX_get0_cert(check);
  X509_up_ref(leaf);
  if (const Peer holder = Certificate(leaf).holder(); holder.proxy_group.empty() || holder.volume != volume) {
    X509_STORE_CTX_set_error(check, X509_V_ERR_INVALID_PURPOSE);
    return false;
  }
  return true;
}

int choose_context(SSL* session, int* /*alert*/, void* choose) {
  const char* name = SSL_get_servername(session, TLSEXT_NAMETYPE_host_name);
  const std::optional<TlsContext> chosen =
      (*static_cast<TlsContext::Choose*>(choose))(name != nullptr ? name : "");
  return chosen && SSL_set_SSL_CTX(session, chosen->handle()) != nullptr ? SSL_TLSEXT_ERR_OK
                                                                         : SSL_TLSEXT_ERR_ALERT_FATAL;
}

/// ALPN puts a byte of length before each name.
std::string protocol_list(std::string_view name) {
  return static_cast<char>(name.size()) + std::string(name);
}

int choose_protocol(SSL* /*session*/, const unsigned char** chosen, unsigned char* chosen_size,
                    const unsigned char* offered, unsigned offered_size, void* /*unused*/) {
  const std::string_view list(reinterpret_cast<const char*>(offered), offered_size);
  if (list != protocol_list(TlsContext::kClearProtocol) && list != protocol_list(kQuestionProtocol)) {
    return SSL_TLSEXT_ERR_NOACK;
  }
  *chosen = std::next(offered);
  *chosen_size = *offered;
  return SSL_TLSEXT_ERR_OK;
}

}  // namespace

struct TlsContext::Trust {
  std::string authority;
  std::optional<std::string> proxy_of;  ///< The volume, if a proxy is expected.

  bool accepts(X509_STORE_CTX* check) const {
    return verify_against_fingerprint(check, authority) && (!proxy_of || verify_is_proxy(check, *proxy_of));
  }
};

TlsContext::TlsContext() : handle_(SSL_CTX_new(TLS_method()), SSL_CTX_free) {
  HITHER_CHECK(handle_ && SSL_CTX_set_min_proto_version(handle(), TLS1_3_VERSION) == 1 &&
               SSL_CTX_set_ciphersuites(
                   handle(), "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384") ==
                   1);
  SSL_CTX_set_verify(handle(), SSL_VERIFY_PEER, nullptr);
  X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(handle()), X509_V_FLAG_NO_CHECK_TIME);
  // With no resumption, every connection proves its certificate anew.
  SSL_CTX_set_session_cache_mode(handle(), SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(handle(), 0);
}

void TlsContext::present(const Identity& identity) {
  identity_ = identity;
  HITHER_CHECK(SSL_CTX_use_certificate(handle(), identity.certificate.handle()) == 1 &&
               SSL_CTX_use_PrivateKey(handle(), identity.key.handle()) == 1);
}

TlsContext TlsContext::for_server(const Identity& identity, const Certificate& authority, bool drops_tls) {
  TlsContext context;
  context.present(identity);
  context.authority_ = authority;
  HITHER_CHECK(SSL_CTX_add1_chain_cert(context.handle(), authority.handle()) == 1 &&
               X509_STORE_add_cert(SSL_CTX_get_cert_store(context.handle()), authority.handle()) == 1 &&
               SSL_CTX_set_purpose(context.handle(), X509_PURPOSE_SSL_CLIENT) == 1);
  if (drops_tls) {
    SSL_CTX_set_alpn_select_cb(context.handle(), choose_protocol, nullptr);
  }
  return context;
}

TlsContext TlsContext::for_client(const std::optional<Identity>& identity, const std::string& authority,
                                  TlsUse use) {
  TlsContext context;
  if (identity) {
    context.present(*identity);
  }
  context.trust({.authority = authority});
  context.use_ = use;
  if (use != TlsUse::kAlways) {
    const std::string list = protocol_list(use == TlsUse::kDropped ? kClearProtocol : kQuestionProtocol);
    HITHER_CHECK(SSL_CTX_set_alpn_protos(context.handle(),
                                         reinterpret_cast<const unsigned char*>(list.data()),
                                         static_cast<unsigned>(list.size())) == 0);
  }
  return context;
}

TlsContext TlsContext::for_client_of_proxy(const Identity& identity, const std::string& authority) {
  const std::string volume = identity.certificate.holder().volume;
  TlsContext context;
  context.present(identity);
  context.trust({.authority = authority, .proxy_of = volume});
  context.wanted_name_ = proxy_name(authority, volume);
  return context;
}

TlsContext TlsContext::for_proxy(Choose choose) {
  TlsContext context;
  context.choose_ = std::make_shared<Choose>(std::move(choose));
  SSL_CTX_set_tlsext_servername_callback(context.handle(), choose_context);
  SSL_CTX_set_tlsext_servername_arg(context.handle(), context.choose_.get());
  HITHER_CHECK(SSL_CTX_set_purpose(context.handle(), X509_PURPOSE_SSL_CLIENT) == 1);
  return context;
}

std::string TlsContext::proxy_name(const std::string& authority, const std::string& volume) {
  constexpr std::size_t kNameBytes = 16;
  return to_hex(sha256(authority + "/" + volume).substr(0, kNameBytes));
}

std::optional<std::pair<Certificate, Certificate>> TlsContext::vouch_for(
    std::span<const std::string_view> chain) const {
  std::vector<Certificate> shown;
  const Owned<STACK_OF(X509), free_list> offered(sk_X509_new_null());
  for (const std::string_view encoded : chain) {
    const unsigned char* next = unsigned_data(encoded);
    X509* parsed = d2i_X509(nullptr, &next, static_cast<std::int64_t>(encoded.size()));
    if (parsed == nullptr) {
      ERR_clear_error();
      return std::nullopt;
    }
    sk_X509_push(offered.get(), shown.emplace_back(parsed).handle());
  }
  if (shown.empty()) {
    return std::nullopt;
  }
  const Owned<X509_STORE_CTX, X509_STORE_CTX_free> check(X509_STORE_CTX_new());
  HITHER_CHECK(check &&
               X509_STORE_CTX_init(check.get(), SSL_CTX_get_cert_store(handle()), shown.front().handle(),
                                   offered.get()) == 1 &&
               X509_VERIFY_PARAM_set1(X509_STORE_CTX_get0_param(check.get()), SSL_CTX_get0_param(handle())) ==
                   1);
  const bool trusted = trust_ ? trust_->accepts(check.get()) : X509_verify_cert(check.get()) == 1;
  ERR_clear_error();
  if (!trusted) {
    return std::nullopt;
  }
  const STACK_OF(X509)* path = X509_STORE_CTX_get0_chain(check.get());
  X509* root = sk_X509_value(path, sk_X509_num(path) - 1);
  X509_up_ref(root);
  return std::pair(shown.front(), Certificate(root));
}

void TlsContext::trust(Trust trusted) {
  trust_ = std::make_shared<Trust>(std::move(trusted));
  const auto verify = [](X509_STORE_CTX* check, void* given) {
    return static_cast<int>(static_cast<const Trust*>(given)->accepts(check));
  };
  SSL_CTX_set_cert_verify_callback(handle(), verify, trust_.get());
  // A proxy's certificate has only a client's purpose, so that it can never pass as the server's.
  const int purpose = trust_->proxy_of ? X509_PURPOSE_SSL_CLIENT : X509_PURPOSE_SSL_SERVER;
  HITHER_CHECK(SSL_CTX_set_purpose(handle(), purpose) == 1);
}

}  // namespace hither::net
