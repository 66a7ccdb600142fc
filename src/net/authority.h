#pragma once

#include <string>
#include <string_view>

#include "net/certificate.h"

namespace hither::net {

/// EINVAL unless `name` will do for a volume or a profile: it must fit a certificate and a file name.
Result<void> check_name(std::string_view name);

/// What a client may reach.
struct Rights {
  std::string volume;  ///< Passes check_name().
  std::string folder = "/";
  bool read_only = false;
  std::string proxy_group;  ///< Passes check_name(), and makes the holder a proxy. Empty for a client.
  std::string name;         ///< Passes check_name(), or is empty. A policy knows the client by it.
};

/// A server's own certificate authority, which never expires. Immutable and thread-safe.
class Authority {
 public:
  static Authority generate();
  explicit Authority(Identity identity) : identity_(std::move(identity)) {}

  [[nodiscard]] const Identity& identity() const { return identity_; }

  /// A new key, with a certificate that only a server can use.
  [[nodiscard]] Identity make_server_identity(WallTime now) const;

  /// A new key, with a certificate for calls to the other servers of this authority, which see
  /// Peer::is_server. It cannot be listened with.
  [[nodiscard]] Identity make_peer_identity(WallTime now) const;

  /// A certificate for a client or a proxy, which never passes as a server's. The client's id is that of its
  /// key.
  [[nodiscard]] Certificate certify_client(const Key& key, const Rights& rights, WallTime now) const;

 private:
  Identity identity_;
};

}  // namespace hither::net
