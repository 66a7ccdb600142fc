#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "net/address.h"
#include "net/authority.h"
#include "net/invitation.h"
#include "server/store_choice.h"
#include "server/volume.h"

namespace hither::server {

inline constexpr std::chrono::hours kDefaultInvitationLifetime{24};

struct ServerOptions {
  std::string data_folder;
  net::Address listen{.host = "127.0.0.1", .port = 0};  ///< Port 0 takes any that is free.
  /// The address in invitations, where port 0 means the one listened on. By default, it follows `listen`.
  std::optional<net::Address> advertise;
  StoreChoice stores;
  std::chrono::milliseconds lease_time = VolumeOptions().lease_time;
  net::WallClock clock = net::wall_time;
};

struct NamedVolume {
  std::string name;
  VolumeSummary summary;
};

/// A whole server, on threads of its own: its data folder, volumes, port and admin socket. Thread-safe.
class Server {
 public:
  static Result<std::unique_ptr<Server>> start(const ServerOptions& options);

  /// Closes every connection, and frees the port and the folder.
  virtual ~Server() = default;

  /// Where it listens, with the port that was bound.
  [[nodiscard]] virtual net::Address address() const = 0;

  /// The address in its invitations.
  [[nodiscard]] virtual net::Address advertised_address() const = 0;

  virtual Result<net::Invitation> invite(const net::Rights& rights, std::chrono::seconds lifetime) = 0;

  virtual Result<void> create_volume(const std::string& name, chunk::Compression compression) = 0;
  virtual Result<void> set_compression(const std::string& volume, chunk::Compression compression) = 0;
  virtual Result<std::vector<NamedVolume>> list_volumes() = 0;

  // Each goes through all volumes, and gives up when the server stops.
  virtual Result<std::vector<proto::CollectReport>> collect(const CollectOptions& options,
                                                            const Progress& progress) = 0;
  virtual Result<std::vector<proto::CheckReport>> check(const CheckOptions& options,
                                                        const Progress& progress) = 0;
  virtual Result<std::vector<proto::CopyReport>> back_up(const std::string& destination,
                                                         const Progress& progress) = 0;
};

}  // namespace hither::server
