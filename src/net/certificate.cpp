#include "net/certificate.h"

#include <openssl/evp.h>
#include <openssl/pem.h>
#include <openssl/sha.h>
#include <openssl/x509.h>

#include <ctime>

#include "net/openssl.h"

namespace hither::net {
namespace {

WallTime to_wall_time(const ASN1_TIME* time) {
  std::tm parts{};
  return ASN1_TIME_to_tm(time, &parts) == 1 ? WallTime(std::chrono::seconds(timegm(&parts))) : WallTime();
}

std::string subject_field(const X509* certificate, int field) {
  const X509_NAME* subject = X509_get_subject_name(certificate);
  const int index = X509_NAME_get_index_by_NID(subject, field, -1);
  if (index < 0) {
    return {};
  }
  const ASN1_STRING* value = X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, index));
  return {reinterpret_cast<const char*>(ASN1_STRING_get0_data(value)),
          static_cast<std::size_t>(ASN1_STRING_length(value))};
}

std::string from_hex(const std::string& hex) {
  std::string bytes(hex.size() / 2, '\0');
  const int done = OPENSSL_hexstr2buf_ex(reinterpret_cast<unsigned char*>(bytes.data()), bytes.size(),
                                         nullptr, hex.c_str(), '\0');
  return done == 1 ? bytes : std::string();
}

}  // namespace

WallTime wall_time() { return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now()); }

std::string sha256(std::string_view bytes) {
  std::string hash(SHA256_DIGEST_LENGTH, '\0');
  HITHER_CHECK(SHA256(unsigned_data(bytes), bytes.size(), reinterpret_cast<unsigned char*>(hash.data())));
  return hash;
}

Key::Key(evp_pkey_st* handle) : handle_(handle, EVP_PKEY_free) { HITHER_CHECK(handle != nullptr); }

Key Key::generate() { return Key(EVP_PKEY_Q_keygen(nullptr, nullptr, "ED25519")); }

Result<Key> Key::from_pem(std::string_view text) {
  Owned<EVP_PKEY, EVP_PKEY_free> key(read_pem(text, PEM_read_bio_PrivateKey));
  if (!key || EVP_PKEY_get_base_id(key.get()) != EVP_PKEY_ED25519) {
    return fail(EINVAL, "it holds no Ed25519 private key");
  }
  return Key(key.release());
}

Result<Key> Key::from_signing_request(std::string_view pem) {
  const Owned<X509_REQ, X509_REQ_free> request(read_pem(pem, PEM_read_bio_X509_REQ));
  Owned<EVP_PKEY, EVP_PKEY_free> key(request ? X509_REQ_get_pubkey(request.get()) : nullptr);
  if (!key || EVP_PKEY_get_base_id(key.get()) != EVP_PKEY_ED25519 ||
      X509_REQ_verify(request.get(), key.get()) != 1) {
    return fail(EINVAL, "the signing request is malformed; use the same release of Hither as the server");
  }
  return Key(key.release());
}

std::string Key::pem() const {
  return written_by([this](BIO* sink) {
    return PEM_write_bio_PrivateKey(sink, handle(), nullptr, nullptr, 0, nullptr, nullptr);
  });
}

std::string Key::signing_request() const {
  const Owned<X509_REQ, X509_REQ_free> request(X509_REQ_new());
  HITHER_CHECK(request && X509_REQ_set_pubkey(request.get(), handle()) == 1 &&
               X509_REQ_sign(request.get(), handle(), nullptr) > 0);
  return written_by([&](BIO* sink) { return PEM_write_bio_X509_REQ(sink, request.get()); });
}

std::string Key::id() const {
  constexpr std::size_t kIdSize = 16;
  const std::string der = written_by([this](BIO* sink) { return i2d_PUBKEY_bio(sink, handle()); });
  return to_hex(sha256(der).substr(0, kIdSize));
}

Certificate::Certificate(x509_st* handle) : handle_(handle, X509_free) { HITHER_CHECK(handle != nullptr); }

Result<Certificate> Certificate::from_pem(std::string_view text) {
  Owned<X509, X509_free> certificate(read_pem(text, PEM_read_bio_X509));
  if (!certificate || X509_get0_pubkey(certificate.get()) == nullptr) {
    return fail(EINVAL, "it holds no certificate");
  }
  return Certificate(certificate.release());
}

std::string Certificate::pem() const {
  return written_by([this](BIO* sink) { return PEM_write_bio_X509(sink, handle()); });
}

std::string Certificate::fingerprint() const {
  return sha256(written_by([this](BIO* sink) { return i2d_X509_bio(sink, handle()); }));
}

bool Certificate::is_for(const Key& key) const {
  return EVP_PKEY_eq(X509_get0_pubkey(handle()), key.handle()) == 1;
}

Key Certificate::public_key() const { return Key(X509_get_pubkey(handle())); }

Standing Certificate::standing(WallTime now) const {
  const WallTime end = to_wall_time(X509_get0_notAfter(handle()));
  if (now > end + kRenewalGrace) {
    return Standing::kLapsed;
  }
  // A certificate from the future was made while the server's clock was wrong, and a new one cures that.
  if (now > end || now < to_wall_time(X509_get0_notBefore(handle()))) {
    return Standing::kExpired;
  }
  return end - now <= kCertificateLifetime - kRenewalAge ? Standing::kDue : Standing::kGood;
}

Peer Certificate::holder() const {
  return {.client = subject_field(handle(), NID_commonName),
          .name = subject_field(handle(), NID_givenName),
          .volume = subject_field(handle(), NID_organizationalUnitName),
          .folder = from_hex(subject_field(handle(), NID_description)),
          .read_only = subject_field(handle(), NID_title) != "read-write",
          .proxy_group = subject_field(handle(), NID_localityName),
          .is_server = subject_field(handle(), NID_title) == "server"};
}

Result<Identity> Identity::from_pem(std::string_view text) {
  HITHER_ASSIGN(Key key, Key::from_pem(text));
  HITHER_ASSIGN(Certificate certificate, Certificate::from_pem(text));
  if (!certificate.is_for(key)) {
    return fail(EINVAL, "its certificate is for another key");
  }
  return Identity{.key = std::move(key), .certificate = std::move(certificate)};
}

}  // namespace hither::net
