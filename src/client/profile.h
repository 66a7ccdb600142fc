#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "client/folders.h"
#include "net/certificate.h"
#include "net/connection.h"
#include "net/invitation.h"
#include "net/tls_use.h"
#include "net/transport.h"

/// What a client remembers of each volume that it has joined. See docs/formats/folders.md.
namespace hither::client {

struct Profile {
  net::Address address;
  std::string authority;  ///< The fingerprint of the server's authority, in hexadecimal.
  net::Identity identity;
  std::vector<net::Address> others;  ///< Of a cluster's servers, those last heard of first.

  [[nodiscard]] std::string text() const;

  /// For people.
  [[nodiscard]] std::string volume_name() const;

  /// The same for all clients of one volume, and for no others.
  [[nodiscard]] std::string volume_id() const;
};

std::string profile_path(const Folders& folders, const std::string& name);

/// ENOENT if there is none of that name.
Result<Profile> load_profile(const Folders& folders, const std::string& name);

/// Redeems the invitation and stores the profile. Joining the same volume again under the same name takes
/// the new address and rights, and keeps the client's id. A name that stands for another volume is EEXIST,
/// and leaves the invitation unused. Starts no thread.
Result<Profile> join(const Folders& folders, const net::Invitation& invitation, const std::string& name,
                     const net::WallClock& clock = net::wall_time);

struct DialOptions {
  net::WallClock clock = net::wall_time;
  /// How often to ask whether the certificate is due, for a mount whose connections never break.
  std::chrono::milliseconds renewal_interval = std::chrono::hours(12);
  net::TlsUse tls = net::TlsUse::kAlways;
  std::optional<net::Transport> transport;  ///< Or else net::usual_transport().
};

/// A Dial that renews the profile's certificate when the server says so, and follows a later join to a new
/// address. In a cluster it finds the volume's server, and keeps the others' addresses in the profile. It
/// owns a thread.
Result<net::Dial> make_dial(const Folders& folders, const std::string& name, const DialOptions& options = {});

}  // namespace hither::client
