#pragma once

#include <memory>
#include <string>

#include "server/invitations.h"
#include "server/site.h"

namespace hither::server {

/// Gives clients their certificates: for an invitation, or for an older certificate. See
/// docs/protocol/frames.md. Thread-safe.
class Registrar {
 public:
  /// The site is used only within enrol().
  Registrar(Site& site, std::shared_ptr<const Warden> warden, audit::Recorder audit, net::WallClock clock);

  /// Answers the request of a peer that has no certificate. Blocks.
  [[nodiscard]] Result<net::Certificate> enrol(const net::Frame& request, const std::string& address) const;

  /// Answers that of one who has shown `old`. Does not block.
  [[nodiscard]] Result<net::Certificate> renew(const net::Frame& request, const net::Certificate& old) const;

 private:
  Site& site_;
  const net::Authority authority_;
  const Invitations invitations_;
  const Roster roster_;
  const std::shared_ptr<const Warden> warden_;
  const audit::Recorder audit_;
  const net::WallClock clock_;
};

// What to tell a client whose certificate is of no more use.
[[nodiscard]] Error certificate_has_lapsed();
[[nodiscard]] Error client_is_revoked();

}  // namespace hither::server
