#include "server/server.h"

#include <fmt/core.h>

#include <atomic>
#include <future>

#include "net/control_socket.h"
#include "proto/commands.pb.h"
#include "server/admin.h"
#include "server/backup.h"
#include "server/data_folder.h"
#include "server/front_door.h"
#include "server/tenant.h"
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
        door_(std::make_shared<FrontDoor>(
            folder_.authority(), invitations_, clock_,
            [this](const std::string& key, const auto& work) { return volumes_->admit(key, work); })) {}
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
    net::Rights keyed = rights;
    HITHER_ASSIGN(keyed.volume, volumes_->key_of(rights.volume));
    HITHER_ASSIGN(std::string secret, invitations_.issue(keyed, clock_(), lifetime));
    return net::Invitation{.address = advertised_,
                           .authority = folder_.authority().identity().certificate.fingerprint(),
                           .secret = std::move(secret)};
  }

  Result<void> create_volume(const std::string& name, const VolumeSettings& settings) override {
    return volumes_->create(name, settings);
  }

  Result<void> configure_volume(const std::string& name, const VolumeSettings& settings) override {
    return volumes_->use(name, [&](Volume& volume) { return volume.configure(settings); });
  }

  Result<std::vector<NamedVolume>> list_volumes() override {
    std::vector<NamedVolume> list;
    for (const std::string& key : volumes_->keys()) {
      HITHER_TRY(volumes_->visit(key, [&](const VolumeSet::View& view) -> Result<void> {
        if (view.retirement && view.retirement->purged) {
          return {};
        }
        HITHER_ASSIGN(const VolumeSummary summary, view.retirement
                                                       ? Result<VolumeSummary>(view.retirement->last)
                                                       : view.volume->summary());
        list.push_back({.name = name_of_tenant(key),
                        .id = id_of_tenant(key),
                        .retired = view.retirement.has_value(),
                        .summary = summary});
        return {};
      }));
    }
    return list;
  }

  Result<std::vector<std::string>> retire_volume(const std::string& name, bool purge,
                                                 const Progress& progress) override {
    return volumes_->retire(name, purge, until_stopped(progress));
  }

  Result<void> revive_volume(const std::string& name, const Progress& progress) override {
    return volumes_->revive(name, until_stopped(progress));
  }

  Result<proto::Outcome> run(const std::string& volume, const proto::Command& command,
                             const Progress& progress) override {
    proto::Outcome outcome;
    HITHER_TRY(volumes_->use(volume, [&](Volume& found) -> Result<void> {
      HITHER_ASSIGN(outcome, found.run(command, until_stopped(progress)));
      return {};
    }));
    return outcome;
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
    for (const std::string& key : volumes_->keys()) {
      HITHER_TRY(volumes_->visit(key, [&](const VolumeSet::View& view) -> Result<void> {
        if (view.volume != nullptr) {
          HITHER_ASSIGN(reports.emplace_back(), (view.volume->*job)(options, until_stopped(progress)));
          reports.back().set_volume(name_of_tenant(key));
        }
        return {};
      }));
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
