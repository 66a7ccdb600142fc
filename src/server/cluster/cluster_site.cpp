// A server of a cluster, which keeps in the database all that it shares, and takes work to a volume's holder.

#include <fmt/core.h>

#include <condition_variable>

#include "server/cluster/charter.h"
#include "server/cluster/handoff.h"
#include "server/cluster/peers.h"
#include "server/cluster/registry_shelf.h"
#include "server/cluster/steward.h"
#include "server/tenant.h"
#include "server/volume_work.h"

namespace hither::server {
namespace cluster {
namespace {

/// Enough for a dead holder to be replaced.
constexpr Duration kHolderPatience = 4 * kTenureTime;
constexpr Duration kRetryGap = std::chrono::milliseconds(50);
constexpr Duration kRevocationGap = std::chrono::seconds(1);

Result<void> go_on(std::string_view /*activity*/) { return {}; }

/// Repeats an attempt for as long as it is EAGAIN, up to kHolderPatience.
template <typename Attempt>
std::invoke_result_t<Attempt> patiently(const Progress& progress, const Attempt& attempt) {
  const Instant deadline = BootClock::now() + kHolderPatience;
  while (true) {
    if (auto outcome = attempt(); outcome || outcome.error().code != EAGAIN || BootClock::now() > deadline) {
      return outcome;
    }
    HITHER_TRY(progress("waiting for a server to take the volume"));
    std::this_thread::sleep_for(kRetryGap);
  }
}

class ClusterSite final : public Site {
 public:
  ClusterSite(const std::shared_ptr<kv::Postgres>& database, const Charter& charter, Member::Self self,
              const VolumeOptions& common, net::WallClock clock)
      : database_(database),
        registry_(database->registry()),
        authority_(charter.authority),
        objects_(charter.objects),
        self_(std::move(self)),
        clock_(std::move(clock)),
        holdings_(database, objects_),
        volumes_(holdings_, common),
        steward_(registry_, holdings_, volumes_),
        desk_(std::make_shared<PeerDesk>([this](const auto& request, const auto& progress, const auto& hold) {
          return serve_peer(request, progress, hold);
        })) {}
  ClusterSite(const ClusterSite&) = delete;
  ClusterSite& operator=(const ClusterSite&) = delete;
  ~ClusterSite() override { desk_->close(); }

  /// A copy of a folder has its marks too. So a running server must see one that is made now.
  Result<void> check_folder_is_shared() {
    HITHER_ASSIGN(const Chart before, Chart::read(registry_));
    if (!objects_.record().bucket.empty() || before.servers().size() == before.servers().count(self_.id)) {
      return {};
    }
    proto::PeerRequest request;
    request.set_look_for(object::unique_name());
    HITHER_TRY(objects_.put_mark(request.look_for()));
    const bool seen = std::ranges::any_of(before.servers(), [&](const auto& other) {
      return other.first != self_.id && ask_peer(other.second.address(), request, go_on).has_value();
    });
    HITHER_TRY(objects_.remove_mark(request.look_for()));
    return seen ? Result<void>() : check_none_runs(before);
  }

  Result<void> begin(Reception reception) override {
    HITHER_TRY(Chart::amend(registry_, [](Chart& chart) {
      if (chart.volumes().empty()) {
        chart.change_volume(kDefaultVolume);
      }
      return Result<void>();
    }));
    read_revocations_ = reception.read_revocations;
    begun_ = true;
    rereading_ = std::jthread([this](const std::stop_token& stop) { keep_reading_revocations(stop); });
    Member::Self self = self_;
    self.address = reception.advertised.text();
    return steward_.start(std::move(self), std::move(reception));
  }

  void stop_waiting() override {
    stopping_ = true;
    database_->stop_waiting();
    objects_.stop_waiting();
    for (const auto& [key, term] : holdings_.terms()) {
      volumes_.abandon(key);
    }
  }

  [[nodiscard]] const net::Authority& authority() const override { return authority_; }
  std::shared_ptr<Shelf> shelf(ShelfKind kind) override { return make_registry_shelf(registry_, kind); }

  Result<std::vector<std::string>> spread_revocations() override {
    HITHER_ASSIGN(const Chart chart, Chart::read(registry_));
    proto::PeerRequest request;
    request.set_read_revocations(true);
    std::vector<std::string> untold;
    for (const auto& [id, server] : chart.servers()) {
      if (id != self_.id && !ask_peer(server.address(), request, go_on)) {
        untold.push_back(server.address());
      }
    }
    return untold;
  }

  Result<void> admit(const std::string& key, const std::function<void(Volume&)>& work) override {
    return steward_.standing()->is_fresh() && volumes_.admit(key, work) ? Result<void>()
                                                                        : between_servers(key);
  }

  Result<std::string> locate(const std::string& key) override {
    steward_.hurry();
    const std::shared_ptr<const Standing> standing = steward_.standing();
    if (const auto* volume = standing->chart.find(key); volume != nullptr && !volume->has_retirement()) {
      return other_holder(standing->chart, *volume);
    }
    // A refusal is final, so it takes the latest word.
    const Result<Chart> chart = stopping_ ? fail(EAGAIN) : Chart::read(registry_);
    if (!chart) {
      return between_servers(key);
    }
    const proto::VolumeRecord* volume = chart->find(key);
    if (volume == nullptr || volume->has_retirement()) {
      return refusal_for(key, volume == nullptr ? std::nullopt : retirement_in(true, volume->retirement()));
    }
    return other_holder(*chart, *volume);
  }

  void receive_peer(const std::shared_ptr<net::Connection>& connection) override {
    desk_->receive(connection);
  }

  Result<Listings> list() override {
    HITHER_ASSIGN(const Chart chart, Chart::read(registry_));
    return chart.list();
  }

  Result<void> create(const std::string& name, const VolumeSettings& settings,
                      const Progress& progress) override {
    proto::AdminRequest::Settings first = to_message(settings);
    first.set_volume(object::unique_name());  // Tells this creation from a rival's, after an unknown outcome.
    std::string key;
    HITHER_TRY(Chart::amend(registry_, [&](Chart& chart) -> Result<void> {
      if (const auto* made = chart.find(key);
          made != nullptr && made->first_settings().volume() == first.volume()) {
        return {};
      }
      HITHER_ASSIGN(key, key_to_create(chart.list(), name));
      chart.claim_name(name);
      *chart.change_volume(key).mutable_first_settings() = first;
      if (!chart.servers().empty()) {
        chart.place(key);
      }
      return {};
    }));
    return await_service(key, progress);
  }

  Result<proto::VolumeReply> ask(const proto::VolumeRequest& request, const Progress& progress) override {
    return patiently(progress, [&]() -> Result<proto::VolumeReply> {
      HITHER_ASSIGN(const std::string address, find_holder(request.key()));
      if (address.empty()) {
        return work_here(request, progress);
      }
      proto::PeerRequest forwarded;
      *forwarded.mutable_volume() = request;
      return ask_peer(address, forwarded, progress);
    });
  }

  Result<void> hold_still(const std::string& key, const Progress& progress, const StillWork& work) override {
    bool begun = false;
    const StillWork once = [&](const Still& still) {
      begun = true;
      return work(still);
    };
    return patiently(progress, [&]() -> Result<void> {
      HITHER_ASSIGN(const std::string address, find_holder(key));
      const Result<void> held = address.empty() ? volumes_.hold_still(key, progress, once)
                                                : hold_elsewhere(address, key, progress, once);
      return !held && begun && held.error().code == EAGAIN ? fail(ECANCELED, held.error().describe()) : held;
    });
  }

  Result<std::string> move(const std::string& key, const std::string& to, const Progress& progress) override {
    HITHER_ASSIGN(const std::string id, start_handoff(registry_, key, to));
    steward_.hurry();
    while (true) {
      HITHER_ASSIGN(const Chart chart, Chart::read(registry_));
      const proto::VolumeRecord& volume = chart.volumes().at(key);
      if (volume.moving_to().empty() && chart.holder_of(volume) != nullptr) {
        if (volume.server() != id) {
          return fail(
              EAGAIN,
              "that server left during the handoff, or the volume was moved again; see 'hither server list'");
        }
        HITHER_TRY(await_service(key, progress));
        return chart.holder_of(volume)->address();
      }
      HITHER_TRY(progress("waiting for the volume's server to finish its work on it"));
      std::this_thread::sleep_for(kRetryGap);
    }
  }

  Result<std::vector<proto::AdminReply::Server>> servers() override {
    HITHER_ASSIGN(const Chart chart, Chart::read(registry_));
    std::vector<proto::AdminReply::Server> all;
    for (const auto& [id, server] : chart.servers()) {
      proto::AdminReply::Server& listed = all.emplace_back();
      listed.set_id(id);
      listed.set_address(server.address());
      listed.set_asked(id == self_.id);
      for (const auto& [key, volume] : chart.volumes()) {
        if (chart.holder_of(volume) == &server && !volume.has_retirement()) {
          listed.add_volumes(name_of_tenant(key));
        }
      }
    }
    return all;
  }

 private:
  /// For those that were made while this server could not be told.
  void keep_reading_revocations(const std::stop_token& stop) {
    std::mutex mutex;
    std::condition_variable_any never;
    std::unique_lock lock(mutex);
    while (!never.wait_for(lock, stop, kRevocationGap, [&] { return stop.stop_requested(); })) {
      std::ignore = read_revocations_();
    }
  }

  [[nodiscard]] std::string other_holder(const Chart& chart, const proto::VolumeRecord& volume) const {
    const proto::ServerRecord* holder = chart.holder_of(volume);
    return holder == nullptr || volume.server() == self_.id ? "" : holder->address();
  }

  /// Empty if it is this server, or there is none.
  Result<std::string> find_holder(const std::string& key) {
    HITHER_ASSIGN(const Chart chart, Chart::read(registry_));
    const proto::VolumeRecord* volume = chart.find(key);
    if (volume == nullptr || volume->erased()) {
      return no_volume(name_of_tenant(key));
    }
    return other_holder(chart, *volume);
  }

  Result<void> await_service(const std::string& key, const Progress& progress) {
    proto::VolumeRequest request;
    request.set_key(key);
    request.set_describe(true);
    HITHER_TRY(ask(request, progress));
    return {};
  }

  Result<void> check_none_runs(const Chart& before) {
    std::this_thread::sleep_for(kTenureTime);
    HITHER_ASSIGN(const Chart after, Chart::read(registry_));
    for (const auto& [id, server] : after.servers()) {
      const auto earlier = before.servers().find(id);
      if (id != self_.id &&
          (earlier == before.servers().end() || earlier->second.beats() != server.beats())) {
        return fail(
            EINVAL,
            fmt::format("the server at {} does not see what this one writes to the objects folder, or "
                        "is out of reach; give every server the same bucket or shared folder with --objects",
                        server.address()));
      }
    }
    return {};
  }

  Result<proto::VolumeReply> work_here(const proto::VolumeRequest& request, const Progress& progress) {
    Result<proto::VolumeReply> reply = steward_.standing()->is_fresh() ? work_on(volumes_, request, progress)
                                                                       : between_servers(request.key());
    if (reply || reply.error().code != EAGAIN) {
      return reply;
    }
    steward_.hurry();
    return fail(steward_.trouble_with(request.key()).value_or(reply.error()));
  }

  Result<proto::VolumeReply> ask_peer(const std::string& address, const proto::PeerRequest& request,
                                      const Progress& progress) {
    HITHER_ASSIGN(PeerCall call, PeerCall::open(address, authority_, clock_()));
    HITHER_ASSIGN(const proto::PeerReply reply, call.ask(request, progress));
    return reply.done();
  }

  /// Reads the stores itself. The release succeeds only if the holder kept the version whole until then.
  Result<void> hold_elsewhere(const std::string& address, const std::string& key, const Progress& progress,
                              const StillWork& work) {
    HITHER_ASSIGN(PeerCall call, PeerCall::open(address, authority_, clock_()));
    proto::PeerRequest request;
    request.set_hold(key);
    HITHER_ASSIGN(const proto::PeerReply reply, call.ask(request, progress));
    Still still{.retirement = retirement_in(reply.held().has_retirement(), reply.held().retirement()),
                .version = reply.held().version(),
                .progress = [&](std::string_view activity) {
                  const Result<void> kept = call.keep_alive();
                  return kept ? progress(activity) : kept;
                }};
    if (!reply.held().retirement().purged()) {
      HITHER_ASSIGN(still.stores, holdings_.open_to_read(key));
    }
    HITHER_TRY(work(still));
    request.set_release(true);
    HITHER_TRY(call.ask(request, progress));
    return {};
  }

  Result<proto::VolumeReply> serve_peer(const proto::PeerRequest& request, const Progress& progress,
                                        const PeerDesk::Hold& hold) {
    if (request.has_volume()) {
      return work_here(request.volume(), progress);
    }
    if (request.has_read_revocations()) {
      HITHER_TRY(begun_ ? read_revocations_() : fail(EAGAIN));
      return {};
    }
    if (request.has_look_for()) {
      HITHER_ASSIGN(const bool seen, objects_.has_mark(request.look_for()));
      return seen ? Result<proto::VolumeReply>() : fail(ENOENT);
    }
    if (!request.has_hold()) {
      return unknown_request();
    }
    HITHER_TRY(volumes_.hold_still(request.hold(), progress, [&](const Still& still) {
      proto::PeerReply::Held held;
      held.set_version(still.version);
      if (still.retirement) {
        *held.mutable_retirement() = to_record(*still.retirement);
      }
      return hold(held, still.progress);
    }));
    return {};
  }

  const std::shared_ptr<kv::Postgres> database_;
  kv::Registry& registry_;
  const net::Authority authority_;
  const ObjectSpace objects_;
  const Member::Self self_;
  const net::WallClock clock_;
  std::atomic<bool> stopping_ = false;
  std::function<Result<void>()> read_revocations_;  // Once it has begun.
  std::atomic<bool> begun_ = false;
  Holdings holdings_;
  VolumeSet volumes_;
  Steward steward_;
  const std::shared_ptr<PeerDesk> desk_;
  std::jthread rereading_;
};

}  // namespace
}  // namespace cluster

Result<std::unique_ptr<Site>> open_cluster_site(const DataFolder& folder, const SettledStores& stores,
                                                const VolumeOptions& common, net::WallClock clock) {
  HITHER_ASSIGN(const auto database, kv::connect_postgres(stores.choice.postgres_url));
  HITHER_ASSIGN(const cluster::Charter charter,
                cluster::read_charter(database->registry(), folder.path(), stores));
  HITHER_ASSIGN(const std::string id, folder.server_id());
  auto site = std::make_unique<cluster::ClusterSite>(
      database, charter, cluster::Member::Self{.id = id, .lock = folder.lock_name()}, common,
      std::move(clock));
  HITHER_TRY(site->check_folder_is_shared());
  HITHER_TRY(record_stores(folder.path(), stores.choice, charter.objects.record()));
  return site;
}

}  // namespace hither::server
