#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "audit/log.h"
#include "base/result.h"
#include "net/address.h"
#include "net/authority.h"
#include "net/invitation.h"
#include "proto/control.pb.h"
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
  bool direct = true;      ///< As in VolumeOptions.
  bool drops_tls = false;  ///< As in net::ListenerOptions.
  bool exclusive = false;  ///< As in ExportOptions.
  RuleBook rules;
  audit::Rotation audit_rotation;
  std::optional<net::Address> metrics;
};

/// A whole server, on threads of its own: its data folder, volumes, port and admin socket. In a cluster, each
/// method covers the volumes of all the servers. Thread-safe.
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

  /// Returns once this server's connected clients go by the new rules, or after some seconds. `source` is for
  /// the audit log.
  virtual void set_rules(RuleBook rules, const std::string& source) = 0;

  [[nodiscard]] virtual audit::Log& audit_log() = 0;

  virtual Result<std::vector<proto::AdminReply::Client>> list_clients(const Progress& progress) = 0;

  /// These two take a name, an id, or the start of one, and return the client as it was.
  virtual Result<proto::AdminReply::Client> release_client(const std::string& client,
                                                           const Progress& progress) = 0;

  /// `untold` gets the addresses of the servers that have yet to hear of it.
  virtual Result<proto::AdminReply::Client> revoke_client(const std::string& client, const Progress& progress,
                                                          std::vector<std::string>& untold) = 0;

  virtual Result<void> create_volume(const std::string& name, const VolumeSettings& settings) = 0;
  virtual Result<void> configure_volume(const std::string& name, const VolumeSettings& settings) = 0;
  virtual Result<std::vector<proto::AdminReply::Volume>> list_volumes() = 0;

  /// These two are ENOTSUP outside a cluster.
  virtual Result<std::vector<proto::AdminReply::Server>> list_servers() = 0;

  /// `to` is a server's id or address, or empty for the one with the fewest volumes. Returns the address,
  /// once the volume is served there. The handoff goes on if `progress` gives up.
  virtual Result<std::string> move_volume(const std::string& name, const std::string& to,
                                          const Progress& progress) = 0;

  /// Takes a volume out of service, by name or id, once it has the work of the clients in reach. Returns the
  /// others. Its files stay unless `purge` is set.
  virtual Result<std::vector<std::string>> retire_volume(const std::string& name, bool purge,
                                                         const Progress& progress) = 0;
  virtual Result<void> revive_volume(const std::string& name, const Progress& progress) = 0;

  /// As Volume::run().
  virtual Result<proto::Outcome> run(const std::string& volume, const proto::Command& command,
                                     const Progress& progress) = 0;

  // Each goes through all volumes in service, and gives up when the server stops. A backup also has
  // the retired ones.
  virtual Result<std::vector<proto::CollectReport>> collect(const CollectOptions& options,
                                                            const Progress& progress) = 0;
  virtual Result<std::vector<proto::CheckReport>> check(const CheckOptions& options,
                                                        const Progress& progress) = 0;
  virtual Result<std::vector<proto::CopyReport>> back_up(const std::string& destination,
                                                         const Progress& progress) = 0;
};

}  // namespace hither::server
