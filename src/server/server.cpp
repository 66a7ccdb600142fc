#include "server/server.h"

#include <fmt/core.h>

#include <atomic>
#include <future>
#include <thread>

#include "metrics/endpoint.h"
#include "metrics/server_figures.h"
#include "net/advertised_address.h"
#include "net/control_socket.h"
#include "net/messages.h"
#include "server/access/client_desk.h"
#include "server/admin.h"
#include "server/backup.h"
#include "server/data_folder.h"
#include "server/front_door.h"
#include "server/invitations.h"
#include "server/tenant.h"
#include "server/volume_work.h"

namespace hither::server {
namespace {

/// A listing waits this long for volumes that are between servers, and then a little for each.
constexpr std::chrono::seconds kListPatience{10};
constexpr std::chrono::seconds kLeastPatience{1};

constexpr std::chrono::seconds kRulesPatience{5};
constexpr std::chrono::milliseconds kRulesPollGap{10};

Result<void> go_on(std::string_view /*activity*/) { return {}; }

Result<std::unique_ptr<Site>> open_site(const DataFolder& folder, const ServerOptions& options,
                                        std::shared_ptr<Warden> warden, audit::Recorder audit) {
  HITHER_ASSIGN(const SettledStores stores, settle_stores(folder.path(), options.stores));
  const VolumeOptions common{
      .lease_time = options.lease_time,
      .direct = options.direct,
      .exported = {.folder = stores.choice.export_folder,
                   .work_folder = folder.path(),
                   .exclusive = options.exclusive},
      .warden = std::move(warden),
      // A volume's events name its files, and a scratch volume promises to keep those off the disk.
      .audit = stores.choice.metadata_in_memory ? audit::Recorder() : std::move(audit)};
  return stores.choice.postgres_url.empty() ? open_lone_site(folder, stores, common)
                                            : open_cluster_site(folder, stores, common, options.clock);
}

/// At the start, EAGAIN would mean that another server has the folder.
Failure cannot_start(const Error& error) {
  return fail(error.code == EAGAIN ? EHOSTUNREACH : error.code, error.describe());
}

class RunningServer final : public Server {
 public:
  RunningServer(DataFolder folder, std::unique_ptr<audit::Log> log, std::shared_ptr<Warden> warden,
                std::unique_ptr<Site> site, net::WallClock clock)
      : folder_(std::move(folder)),
        log_(std::move(log)),
        audit_(log_->recorder()),
        warden_(std::move(warden)),
        site_(std::move(site)),
        clock_(std::move(clock)),
        door_(std::make_shared<FrontDoor>(*site_, warden_, audit_, clock_)) {}
  RunningServer(const RunningServer&) = delete;
  RunningServer& operator=(const RunningServer&) = delete;

  ~RunningServer() override {
    stopping_ = true;
    site_->stop_waiting();
    endpoint_.reset();
    admin_.reset();
    listener_.reset();
    door_->close();
    if (began_) {
      audit_.record("server.stop");
    }
  }

  /// A script may take either the open port or a successful `hither invite` to mean that both work. So the
  /// admin socket is there before the port, and answers only after it.
  Result<void> open(const ServerOptions& options) {
    HITHER_TRY(door_->read_revocations());
    if (options.metrics) {
      HITHER_ASSIGN(endpoint_, metrics::Endpoint::start(*options.metrics, metrics_source()));
    }
    std::promise<bool> listening;
    HITHER_ASSIGN(admin_,
                  net::ControlServer::start(admin_socket_in(folder_.path()),
                                            [this, ready = listening.get_future().share()](auto& line) {
                                              if (ready.get()) {
                                                serve_admin(*this, line);
                                              }
                                            }));
    Result<void> listened = listen(options);
    began_ = listened.has_value();
    if (began_) {
      audit_.record("server.start", {{"address", address().text()}, {"rules", options.rules.rules.size()}});
    }
    listening.set_value(began_);
    return listened;
  }

  [[nodiscard]] net::Address address() const override { return listener_->address(); }
  [[nodiscard]] net::Address advertised_address() const override { return advertised_; }

  Result<net::Invitation> invite(const net::Rights& rights, std::chrono::seconds lifetime) override {
    net::Rights keyed = rights;
    HITHER_ASSIGN(keyed.volume, key_of(rights.volume));
    HITHER_ASSIGN(std::string secret,
                  Invitations(site_->shelf(ShelfKind::kInvitations)).issue(keyed, clock_(), lifetime));
    audit_.record("enrol.invite", {{"volume", rights.volume},
                                   {"client_name", rights.name},
                                   {"path", rights.folder},
                                   {"read_only", rights.read_only},
                                   {"proxy_group", rights.proxy_group},
                                   {"lifetime_s", lifetime.count()}});
    return net::Invitation{.address = advertised_,
                           .authority = site_->authority().identity().certificate.fingerprint(),
                           .secret = std::move(secret)};
  }

  void set_rules(RuleBook rules, const std::string& source) override {
    const std::size_t count = rules.rules.size();
    const std::weak_ptr<const RuleBook> former = warden_->replace(std::move(rules));
    for (const Instant deadline = BootClock::now() + kRulesPatience;
         !former.expired() && BootClock::now() < deadline;) {
      std::this_thread::sleep_for(kRulesPollGap);
    }
    audit_.record("policy.load", {{"file", source}, {"rules", count}});
  }

  audit::Log& audit_log() override { return *log_; }

  Result<Clients> list_clients(const Progress& progress) override {
    return server::list_clients(*site_, until_stopped(progress));
  }

  Result<proto::AdminReply::Client> release_client(const std::string& wanted,
                                                   const Progress& progress) override {
    HITHER_ASSIGN(const Clients all, list_clients(progress));
    HITHER_ASSIGN(proto::AdminReply::Client client, choose_client(all, wanted));
    HITHER_TRY(server::release_client(*site_, client, /*for_good=*/false, until_stopped(progress)));
    record("client.release", client);
    return client;
  }

  Result<proto::AdminReply::Client> revoke_client(const std::string& wanted, const Progress& progress,
                                                  std::vector<std::string>& untold) override {
    HITHER_ASSIGN(const Clients all, list_clients(progress));
    HITHER_ASSIGN(proto::AdminReply::Client client, choose_client(all, wanted));
    HITHER_TRY(roster_of(*site_).revoke(client.id(), clock_()));
    record("client.revoke", client);
    HITHER_TRY(door_->read_revocations());
    HITHER_ASSIGN(untold, site_->spread_revocations());
    if (const auto released =
            server::release_client(*site_, client, /*for_good=*/true, until_stopped(progress));
        !released) {
      return fail(released.error().code,
                  fmt::format("the client is revoked, but still has its leases ({}); run this again",
                              released.error().describe()));
    }
    return client;
  }

  Result<void> create_volume(const std::string& name, const VolumeSettings& settings) override {
    HITHER_TRY(site_->create(name, settings, until_stopped(go_on)));
    audit_.record("volume.create", {{"volume", name}, {"encrypted", settings.encrypt}});
    return {};
  }

  Result<void> configure_volume(const std::string& name, const VolumeSettings& settings) override {
    proto::VolumeRequest request;
    *request.mutable_configure() = to_message(settings);
    HITHER_TRY(ask(key_of(name), request, go_on));
    audit_.record("volume.set", {{"volume", name}});
    return {};
  }

  Result<std::vector<proto::AdminReply::Volume>> list_volumes() override {
    const Instant deadline = BootClock::now() + kListPatience;
    HITHER_ASSIGN(const Listings all, site_->list());
    std::vector<proto::AdminReply::Volume> described;
    for (const Listing& one : all) {
      if (!one.is_purged()) {
        HITHER_ASSIGN(described.emplace_back(),
                      description_of(one, std::max(deadline, BootClock::now() + kLeastPatience)));
      }
    }
    // Where they are by now.
    for (const Listing& one : site_->list().value_or(all)) {
      const auto found = std::ranges::find(described, id_of_tenant(one.key), &proto::AdminReply::Volume::id);
      if (found != described.end()) {
        found->set_server(one.server);
      }
    }
    return described;
  }

  Result<std::vector<proto::AdminReply::Server>> list_servers() override { return site_->servers(); }

  Result<std::string> move_volume(const std::string& name, const std::string& to,
                                  const Progress& progress) override {
    HITHER_ASSIGN(const std::string key, key_of(name));
    HITHER_ASSIGN(std::string address, site_->move(key, to, until_stopped(progress)));
    audit_.record("volume.move", {{"volume", name}, {"address", address}});
    return address;
  }

  Result<std::vector<std::string>> retire_volume(const std::string& name, bool purge,
                                                 const Progress& progress) override {
    HITHER_ASSIGN(const Listings all, site_->list());
    proto::VolumeRequest request;
    request.mutable_retire()->set_purge(purge);
    HITHER_ASSIGN(const proto::VolumeReply reply, ask(key_to_retire(all, name, purge), request, progress));
    audit_.record("volume.retire", {{"volume", name}, {"purged", purge}});
    return std::vector<std::string>(reply.unreachable().begin(), reply.unreachable().end());
  }

  Result<void> revive_volume(const std::string& name, const Progress& progress) override {
    HITHER_ASSIGN(const Listings all, site_->list());
    proto::VolumeRequest request;
    request.set_revive(true);
    HITHER_TRY(ask(key_to_revive(all, name), request, progress));
    audit_.record("volume.revive", {{"volume", name}});
    return {};
  }

  Result<proto::Outcome> run(const std::string& volume, const proto::Command& command,
                             const Progress& progress) override {
    proto::VolumeRequest request;
    *request.mutable_run() = command;
    HITHER_ASSIGN(const proto::VolumeReply reply, ask(key_of(volume), request, progress));
    return reply.outcome();
  }

  Result<std::vector<proto::CollectReport>> collect(const CollectOptions& options,
                                                    const Progress& progress) override {
    proto::VolumeRequest request;
    request.mutable_collect()->set_grace_s(options.grace.count());
    request.mutable_collect()->set_absence_s(options.absence.count());
    request.mutable_collect()->set_dry_run(options.dry_run);
    return ask_each(request, &proto::VolumeReply::collected, progress);
  }

  Result<std::vector<proto::CheckReport>> check(const CheckOptions& options,
                                                const Progress& progress) override {
    proto::VolumeRequest request;
    request.mutable_check()->set_verify_data(options.verify_data);
    request.mutable_check()->set_repair(options.repair);
    return ask_each(request, &proto::VolumeReply::checked, progress);
  }

  Result<CopyReports> back_up(const std::string& destination, const Progress& progress) override {
    HITHER_ASSIGN(CopyReports reports,
                  server::back_up(folder_.path(), *site_, destination, until_stopped(progress)));
    audit_.record("backup.run", {{"folder", destination}});
    return reports;
  }

 private:
  void record(audit::Event event, const proto::AdminReply::Client& client) const {
    audit_.record(event,
                  {{"volume", client.volume()}, {"client", client.id()}, {"client_name", client.name()}});
  }

  metrics::Source metrics_source() {
    const auto collect = [this](metrics::Page& page) {
      metrics::server().write_to(page);
      page.counter("server_audit_dropped_total", "Audit events that found no room.", log_->dropped());
    };
    const auto health = [this] {
      return metrics::server().volumes_failing.value() == 0
                 ? log_->health()
                 : fail(EIO, "a volume cannot commit; see the server's log");
    };
    return {.collect = collect, .health = health};
  }

  Progress until_stopped(Progress progress) {
    return [this, progress = std::move(progress)](std::string_view activity) {
      return stopping_ ? fail(ECANCELED, "the server is stopping") : progress(activity);
    };
  }

  Result<std::string> key_of(const std::string& name) {
    HITHER_ASSIGN(const Listings all, site_->list());
    return key_in_service(all, name);
  }

  Result<proto::VolumeReply> ask(const Result<std::string>& key, proto::VolumeRequest request,
                                 const Progress& progress) {
    HITHER_ASSIGN(*request.mutable_key(), key);
    return site_->ask(request, until_stopped(progress));
  }

  Result<proto::AdminReply::Volume> description_of(const Listing& one, Instant deadline) {
    if (one.retirement) {
      return describe(one.key, one.retirement->last, /*retired=*/true);
    }
    proto::VolumeRequest request;
    request.set_describe(true);
    const Result<proto::VolumeReply> reply = ask(one.key, request, [&](std::string_view) {
      return BootClock::now() < deadline ? Result<void>() : between_servers(one.key);
    });
    if (reply) {
      return reply->description();
    }
    const bool retired = reply.error().code == net::kRetired;
    // A cluster runs on beside a volume that it cannot open, so that one must not hide the others.
    if (!retired && reply.error().code != EAGAIN && one.server.empty()) {
      return fail(reply.error());
    }
    return describe(one.key, std::nullopt, retired);
  }

  template <typename Report>
  Result<std::vector<Report>> ask_each(const proto::VolumeRequest& request,
                                       const Report& (proto::VolumeReply::*part)() const,
                                       const Progress& progress) {
    HITHER_ASSIGN(const Listings all, site_->list());
    std::vector<Report> reports;
    for (const Listing& one : all) {
      const Result<proto::VolumeReply> reply =
          one.retirement ? fail(net::kRetired) : ask(one.key, request, progress);
      if (reply) {
        reports.emplace_back(((*reply).*part)()).set_volume(name_of_tenant(one.key));
      } else if (reply.error().code != net::kRetired) {
        return fail(reply.error());
      }
    }
    return reports;
  }

  Result<void> listen(const ServerOptions& options) {
    HITHER_ASSIGN(listener_, net::Listener::start(
                                 site_->authority(),
                                 {.address = options.listen, .clock = clock_, .drops_tls = options.drops_tls},
                                 [this](const net::Arrival& arrival) { door_->receive(arrival); }));
    advertised_ = net::advertised_address(options.advertise, listener_->address());
    return site_->begin(
        {.advertised = advertised_,
         .show_servers = [door = door_](const auto& addresses) { door->show_servers(addresses); },
         .connections_to = [door = door_](const auto& key) { return door->connections_to(key); },
         .read_revocations = [door = door_] { return door->read_revocations(); }});
  }

  DataFolder folder_;
  std::unique_ptr<audit::Log> log_;
  const audit::Recorder audit_;
  const std::shared_ptr<Warden> warden_;
  std::unique_ptr<Site> site_;
  net::WallClock clock_;
  std::shared_ptr<FrontDoor> door_;
  net::Address advertised_;
  std::atomic<bool> stopping_ = false;
  std::unique_ptr<net::Listener> listener_;
  std::unique_ptr<net::ControlServer> admin_;
  std::unique_ptr<metrics::Endpoint> endpoint_;
  bool began_ = false;
};

}  // namespace

Result<std::unique_ptr<Server>> Server::start(const ServerOptions& options) {
  HITHER_TRY(check_export(options.data_folder, options.stores));
  HITHER_ASSIGN(DataFolder folder, DataFolder::open(options.data_folder));
  HITHER_ASSIGN(auto log, audit::Log::open(folder.path(), {.rotation = options.audit_rotation}));
  const auto warden = std::make_shared<Warden>();
  warden->replace(options.rules);
  Result<std::unique_ptr<Site>> site = open_site(folder, options, warden, log->recorder());
  if (!site) {
    return cannot_start(site.error());
  }
  auto server = std::make_unique<RunningServer>(std::move(folder), std::move(log), warden, *std::move(site),
                                                options.clock);
  if (const Result<void> opened = server->open(options); !opened) {
    return cannot_start(opened.error());
  }
  return server;
}

}  // namespace hither::server
