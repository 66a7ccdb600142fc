#include "server/server.h"

#include <fmt/core.h>

#include <atomic>
#include <future>

#include "net/control_socket.h"
#include "server/admin.h"
#include "server/backup.h"
#include "server/data_folder.h"
#include "server/front_door.h"
#include "server/volume_set.h"

namespace hither::server {
namespace {

net::Address choose_advertised(const std::optional<net::Address>& asked, const net::Address& bound) {
  net::Address address = asked.value_or(bound);
  if (address.port == 0) {
    address.port = bound.port;
  }
  if (address.is_wildcard()) {
    address.host = net::likely_own_host(/*allow_ipv6=*/address.host.contains(':'));
  }
  return address;
}

class RunningServer final : public Server {
 public:
  RunningServer(DataFolder folder, std::unique_ptr<VolumeSet> volumes, net::WallClock clock)
      : folder_(std::move(folder)),
        volumes_(std::move(volumes)),
        clock_(std::move(clock)),
        invitations_(folder_.path() + "/invitations"),
        door_(std::make_shared<FrontDoor>(folder_.authority(), invitations_, clock_,
                                          [this](const std::string& name) { return volumes_->find(name); })) {
  }
  RunningServer(const RunningServer&) = delete;
  RunningServer& operator=(const RunningServer&) = delete;

  ~RunningServer() override {
    stopping_ = true;
    admin_.reset();
    listener_.reset();
    door_->close();
  }

  /// A script may take either the open port or a successful `hither invite` to mean that both work. So the
  /// admin socket is there before the port, and answers only after it.
  Result<void> open(const ServerOptions& options) {
    std::promise<bool> listening;
    HITHER_ASSIGN(admin_,
                  net::ControlServer::start(admin_socket_in(folder_.path()),
                                            [this, ready = listening.get_future().share()](auto& line) {
                                              if (ready.get()) {
                                                serve_admin(*this, line);
                                              }
                                            }));
    Result<void> listened = listen(options);
    listening.set_value(listened.has_value());
    return listened;
  }

  [[nodiscard]] net::Address address() const override { return listener_->address(); }
  [[nodiscard]] net::Address advertised_address() const override { return advertised_; }

  Result<net::Invitation> invite(const net::Rights& rights, std::chrono::seconds lifetime) override {
    HITHER_TRY(volume_named(rights.volume));
    HITHER_ASSIGN(std::string secret, invitations_.issue(rights, clock_(), lifetime));
    return net::Invitation{.address = advertised_,
                           .authority = folder_.authority().identity().certificate.fingerprint(),
                           .secret = std::move(secret)};
  }

  Result<void> create_volume(const std::string& name, chunk::Compression compression) override {
    return volumes_->create(name, compression);
  }

  Result<void> set_compression(const std::string& volume, chunk::Compression compression) override {
    HITHER_ASSIGN(Volume * found, volume_named(volume));
    return found->set_compression(compression);
  }

  Result<std::vector<NamedVolume>> list_volumes() override {
    std::vector<NamedVolume> list;
    for (const std::string& name : volumes_->names()) {
      HITHER_ASSIGN(const VolumeSummary summary, volumes_->find(name)->summary());
      list.push_back({.name = name, .summary = summary});
    }
    return list;
  }

  Result<std::vector<proto::CollectReport>> collect(const CollectOptions& options,
                                                    const Progress& progress) override {
    return for_each_volume(&Volume::collect, options, progress);
  }

  Result<std::vector<proto::CheckReport>> check(const CheckOptions& options,
                                                const Progress& progress) override {
    return for_each_volume(&Volume::check, options, progress);
  }

  Result<CopyReports> back_up(const std::string& destination, const Progress& progress) override {
    return server::back_up(folder_, *volumes_, destination, until_stopped(progress));
  }

 private:
  Progress until_stopped(const Progress& progress) {
    return [this, &progress](std::string_view activity) {
      return stopping_ ? fail(ECANCELED, "the server is stopping") : progress(activity);
    };
  }

  template <typename Report, typename Options>
  Result<std::vector<Report>> for_each_volume(Result<Report> (Volume::*job)(const Options&, const Progress&),
                                              const Options& options, const Progress& progress) {
    std::vector<Report> reports;
    for (const std::string& name : volumes_->names()) {
      HITHER_ASSIGN(reports.emplace_back(), (volumes_->find(name)->*job)(options, until_stopped(progress)));
      reports.back().set_volume(name);
    }
    return reports;
  }

  Result<void> listen(const ServerOptions& options) {
    HITHER_ASSIGN(listener_,
                  net::Listener::start(folder_.authority(), {.address = options.listen, .clock = clock_},
                                       [this](const net::Arrival& arrival) { door_->receive(arrival); }));
    advertised_ = choose_advertised(options.advertise, listener_->address());
    return {};
  }

  Result<Volume*> volume_named(const std::string& name) {
    if (Volume* volume = volumes_->find(name)) {
      return volume;
    }
    return fail(ENOENT,
                fmt::format("there is no volume '{}'; see 'hither volume list', or make it with 'hither "
                            "volume create'",
                            printable(name)));
  }

  DataFolder folder_;
  std::unique_ptr<VolumeSet> volumes_;
  net::WallClock clock_;
  Invitations invitations_;
  std::shared_ptr<FrontDoor> door_;
  net::Address advertised_;
  std::atomic<bool> stopping_ = false;
  std::unique_ptr<net::Listener> listener_;
  std::unique_ptr<net::ControlServer> admin_;
};

}  // namespace

Result<std::unique_ptr<Server>> Server::start(const ServerOptions& options) {
  HITHER_ASSIGN(DataFolder folder, DataFolder::open(options.data_folder));
  HITHER_ASSIGN(auto volumes, VolumeSet::open(folder, options.stores, options.lease_time));
  auto server = std::make_unique<RunningServer>(std::move(folder), std::move(volumes), options.clock);
  HITHER_TRY(server->open(options));
  return server;
}

}  // namespace hither::server
