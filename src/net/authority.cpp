#include "net/authority.h"

#include <fmt/core.h>
#include <openssl/x509v3.h>

#include <algorithm>

#include "net/openssl.h"

namespace hither::net {
namespace {

/// A certificate that is not yet signed. These calls fail only when memory runs out.
class Draft {
 public:
  Draft(const Key& key, WallTime from, WallTime until) : certificate_(X509_new()) {
    X509* draft = certificate_.handle();
    const auto serial = read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))) | 1U;
    HITHER_CHECK(X509_set_version(draft, X509_VERSION_3) == 1 &&
                 ASN1_INTEGER_set_uint64(X509_get_serialNumber(draft), serial) == 1 &&
                 ASN1_TIME_set(X509_getm_notBefore(draft), from.time_since_epoch().count()) != nullptr &&
                 ASN1_TIME_set(X509_getm_notAfter(draft), until.time_since_epoch().count()) != nullptr &&
                 X509_set_pubkey(draft, key.handle()) == 1);
  }

  void name(int field, std::string_view value) {
    HITHER_CHECK(X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate_.handle()), field,
                                            V_ASN1_UTF8STRING, unsigned_data(value),
                                            static_cast<int>(value.size()), -1, 0) == 1);
  }

  void extend(int kind, const char* value) {
    const Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
        X509V3_EXT_nconf_nid(nullptr, nullptr, kind, value));
    HITHER_CHECK(extension && X509_add_ext(certificate_.handle(), extension.get(), -1) == 1);
  }

  Certificate sign(const Key& key, const Certificate& issuer) {
    HITHER_CHECK(X509_set_issuer_name(certificate_.handle(), X509_get_subject_name(issuer.handle())) == 1 &&
                 X509_sign(certificate_.handle(), key.handle(), nullptr) > 0);
    return certificate_;
  }

  Certificate sign_itself(const Key& key) { return sign(key, certificate_); }

 private:
  Certificate certificate_;
};

/// TLS checks `role` on both sides, which is what keeps a client from posing as the server.
Draft draft_leaf(const Key& key, const char* role, WallTime now) {
  Draft draft(key, now - kClockSkew, now + kCertificateLifetime);
  draft.extend(NID_basic_constraints, "critical,CA:FALSE");
  draft.extend(NID_key_usage, "critical,digitalSignature");
  draft.extend(NID_ext_key_usage, role);
  return draft;
}

}  // namespace

Result<void> check_name(std::string_view name) {
  constexpr std::size_t kLongestName = 64;
  const auto is_plain = [](unsigned char letter) { return std::isalnum(letter) != 0; };
  const auto fits = [&](unsigned char letter) {
    return is_plain(letter) || letter == '-' || letter == '_' || letter == '.';
  };
  if (name.empty() || name.size() > kLongestName || !is_plain(static_cast<unsigned char>(name.front())) ||
      !std::ranges::all_of(name, fits)) {
    return fail(EINVAL,
                fmt::format("'{}' will not do as a name; use up to {} letters, digits, '-', '_' and '.', "
                            "starting with a letter or digit",
                            printable(name), kLongestName));
  }
  return {};
}

Authority Authority::generate() {
  // 9999-12-31 23:59:59, which RFC 5280 sets aside for "no expiry".
  constexpr WallTime kNever{std::chrono::seconds(253'402'300'799)};
  const Key key = Key::generate();
  Draft draft(key, WallTime(), kNever);
  draft.name(NID_commonName, "Hither authority " + key.id());
  draft.extend(NID_basic_constraints, "critical,CA:TRUE,pathlen:0");
  draft.extend(NID_key_usage, "critical,keyCertSign");
  return Authority({.key = key, .certificate = draft.sign_itself(key)});
}

Identity Authority::make_server_identity(WallTime now) const {
  const Key key = Key::generate();
  Draft draft = draft_leaf(key, "serverAuth", now);
  draft.name(NID_commonName, "Hither server");
  return {.key = key, .certificate = draft.sign(identity_.key, identity_.certificate)};
}

Identity Authority::make_peer_identity(WallTime now) const {
  const Key key = Key::generate();
  Draft draft = draft_leaf(key, "clientAuth", now);
  draft.name(NID_title, "server");
  return {.key = key, .certificate = draft.sign(identity_.key, identity_.certificate)};
}

Certificate Authority::certify_client(const Key& key, const Rights& rights, WallTime now) const {
  Draft draft = draft_leaf(key, "clientAuth", now);
  draft.name(NID_commonName, key.id());
  draft.name(NID_organizationalUnitName, rights.volume);
  // A folder's name is bytes, and a certificate's fields are text.
  draft.name(NID_description, to_hex(rights.folder));
  draft.name(NID_title, rights.read_only ? "read-only" : "read-write");
  if (!rights.name.empty()) {
    draft.name(NID_givenName, rights.name);
  }
  if (!rights.proxy_group.empty()) {
    draft.name(NID_localityName, rights.proxy_group);
  }
  return draft.sign(identity_.key, identity_.certificate);
}

}  // namespace hither::net
