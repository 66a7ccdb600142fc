#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "net/address.h"
#include "proto/control.pb.h"
#include "server/access/roster.h"
#include "server/data_folder.h"
#include "server/store_choice.h"
#include "server/volume_set.h"

namespace hither::proto {
class VolumeRequest;
class VolumeReply;
}  // namespace hither::proto

namespace hither::server {

/// What a site learns from, and tells, those who meet the clients. Thread-safe, and does not block.
struct Reception {
  net::Address advertised;
  std::function<void(const std::vector<std::string>&)> show_servers;
  std::function<std::size_t(const std::string& key)> connections_to;
  std::function<Result<void>()> read_revocations;  ///< This one does block.
};

/// All that differs between a server on its own and one of a cluster. Volumes are named by tenant key, and
/// may be anywhere. Thread-safe. Destroying it closes this server's volumes, and hands them on.
class Site {
 public:
  virtual ~Site() = default;

  /// Once the port is open.
  virtual Result<void> begin(Reception reception) = 0;

  /// For shutting down: from now on nothing waits for a store that is out of reach.
  virtual void stop_waiting() = 0;

  [[nodiscard]] virtual const net::Authority& authority() const = 0;
  [[nodiscard]] virtual std::shared_ptr<Shelf> shelf(ShelfKind kind) = 0;

  /// Has the other servers read the revocations now. Returns the addresses of those that did not answer,
  /// which do so by themselves once they can.
  virtual Result<std::vector<std::string>> spread_revocations() = 0;

  /// As VolumeSet::admit(), or EAGAIN if locate() has the answer.
  virtual Result<void> admit(const std::string& key, const std::function<void(Volume&)>& work) = 0;

  /// The address of the server to try for a volume in service, which is empty if there is no other. An error
  /// is what to tell the client. May block for a moment.
  virtual Result<std::string> locate(const std::string& key) = 0;

  /// Takes over the connection, not yet started, of another server. Does not block.
  virtual void receive_peer(const std::shared_ptr<net::Connection>& connection) = 0;

  virtual Result<Listings> list() = 0;
  virtual Result<void> create(const std::string& name, const VolumeSettings& settings,
                              const Progress& progress) = 0;

  /// As work_on() and VolumeSet::hold_still(). EAGAIN if no server has the volume for some seconds.
  virtual Result<proto::VolumeReply> ask(const proto::VolumeRequest& request, const Progress& progress) = 0;
  virtual Result<void> hold_still(const std::string& key, const Progress& progress,
                                  const StillWork& work) = 0;

  /// As in Server.
  virtual Result<std::string> move(const std::string& key, const std::string& to,
                                   const Progress& progress) = 0;
  virtual Result<std::vector<proto::AdminReply::Server>> servers() = 0;
};

inline Roster roster_of(Site& site) {
  return Roster([&](ShelfKind kind) { return site.shelf(kind); });
}

/// Opens every volume in service, and makes kDefaultVolume if there has never been one.
Result<std::unique_ptr<Site>> open_lone_site(const DataFolder& folder, const SettledStores& stores,
                                             const VolumeOptions& common);

/// Joins the cluster in the database, or founds one with kDefaultVolume.
Result<std::unique_ptr<Site>> open_cluster_site(const DataFolder& folder, const SettledStores& stores,
                                                const VolumeOptions& common, net::WallClock clock);

}  // namespace hither::server
