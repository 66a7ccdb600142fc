#include "net/tls_context.h"

#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "net/openssl.h"

namespace hither::net {
namespace {

void free_list(STACK_OF(X509) * list) { sk_X509_free(list); }

/// A server sends its authority's certificate along, so a client needs to know only the fingerprint.
int verify_against_fingerprint(X509_STORE_CTX* check, void* fingerprint) {
  const Owned<STACK_OF(X509), free_list> trusted(sk_X509_new_null());
  const STACK_OF(X509)* offered = X509_STORE_CTX_get0_untrusted(check);
  for (int index = 0; index < sk_X509_num(offered); ++index) {
    X509* candidate = sk_X509_value(offered, index);
    X509_up_ref(candidate);
    if (to_hex(Certificate(candidate).fingerprint()) == *static_cast<const std::string*>(fingerprint)) {
      sk_X509_push(trusted.get(), candidate);
    }
  }
  X509_STORE_CTX_set0_trusted_stack(check, trusted.get());
  return X509_verify_cert(check) == 1 ? 1 : 0;
}

}  // namespace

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

void TlsContext::present(const Identity& identity) const {
  HITHER_CHECK(SSL_CTX_use_certificate(handle(), identity.certificate.handle()) == 1 &&
               SSL_CTX_use_PrivateKey(handle(), identity.key.handle()) == 1);
}

TlsContext TlsContext::for_server(const Identity& identity, const Certificate& authority) {
  TlsContext context;
  context.present(identity);
  HITHER_CHECK(SSL_CTX_add1_chain_cert(context.handle(), authority.handle()) == 1 &&
               X509_STORE_add_cert(SSL_CTX_get_cert_store(context.handle()), authority.handle()) == 1 &&
               SSL_CTX_set_purpose(context.handle(), X509_PURPOSE_SSL_CLIENT) == 1);
  return context;
}

TlsContext TlsContext::for_client(const std::optional<Identity>& identity, const std::string& authority) {
  TlsContext context;
  if (identity) {
    context.present(*identity);
  }
  context.authority_ = std::make_shared<std::string>(authority);
  SSL_CTX_set_cert_verify_callback(context.handle(), verify_against_fingerprint, context.authority_.get());
  HITHER_CHECK(SSL_CTX_set_purpose(context.handle(), X509_PURPOSE_SSL_SERVER) == 1);
  return context;
}

}  // namespace hither::net
