#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "base/result.h"
#include "net/connection.h"

struct evp_pkey_st;
struct x509_st;

/// Keys and certificates. Both are immutable, cheap to copy and thread-safe. See docs/security.md.
namespace hither::net {

using WallTime = std::chrono::sys_seconds;
/// Thread-safe. Tests pass their own, to let certificates and invitations age.
using WallClock = std::function<WallTime()>;
WallTime wall_time();

inline constexpr std::chrono::days kCertificateLifetime{90};
inline constexpr std::chrono::days kRenewalAge{30};
/// A certificate is valid from this long before it is made, for peers whose clocks are behind.
inline constexpr std::chrono::days kClockSkew{7};
/// For this long after it expires, a client's certificate still gets it a new one, and nothing else.
inline constexpr std::chrono::days kRenewalGrace{365};

std::string sha256(std::string_view bytes);

/// An Ed25519 key, or only its public half.
class Key {
 public:
  static Key generate();
  /// From the first private key in `text`.
  static Result<Key> from_pem(std::string_view text);
  /// The public key of a PKCS #10 request, if the request proves that its sender holds the private half.
  static Result<Key> from_signing_request(std::string_view pem);

  /// Takes over one reference.
  explicit Key(evp_pkey_st* handle);

  /// Both need the private half.
  [[nodiscard]] std::string pem() const;
  [[nodiscard]] std::string signing_request() const;

  /// 32 hexadecimal digits that follow from the public half.
  [[nodiscard]] std::string id() const;
  [[nodiscard]] evp_pkey_st* handle() const { return handle_.get(); }

 private:
  std::shared_ptr<evp_pkey_st> handle_;
};

enum class Standing : std::uint8_t {
  kGood,
  kDue,      ///< Valid, and old enough to renew.
  kExpired,  ///< Not valid at this time, but renewable.
  kLapsed,   ///< Past the grace for renewal.
};

class Certificate {
 public:
  /// From the first certificate in `text`. Checks no signature.
  static Result<Certificate> from_pem(std::string_view text);

  /// Takes over one reference.
  explicit Certificate(x509_st* handle);

  [[nodiscard]] std::string pem() const;
  /// The SHA-256 of its DER form.
  [[nodiscard]] std::string fingerprint() const;
  [[nodiscard]] bool is_for(const Key& key) const;
  [[nodiscard]] Key public_key() const;
  [[nodiscard]] Standing standing(WallTime now) const;

  /// What a client's certificate says, with no address.
  [[nodiscard]] Peer holder() const;

  [[nodiscard]] x509_st* handle() const { return handle_.get(); }

 private:
  std::shared_ptr<x509_st> handle_;
};

/// A private key with its certificate.
struct Identity {
  Key key;
  Certificate certificate;

  /// Fails unless `text` holds both, and they belong together.
  static Result<Identity> from_pem(std::string_view text);
  [[nodiscard]] std::string pem() const { return key.pem() + certificate.pem(); }
};

}  // namespace hither::net
