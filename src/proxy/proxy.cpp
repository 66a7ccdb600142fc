#include "proxy/proxy.h"

#include <fmt/core.h>

#include "base/file.h"
#include "base/log.h"
#include "net/advertised_address.h"
#include "proxy/enrolment.h"
#include "proxy/reception.h"

namespace hither::proxy {
namespace {

/// Replies that a client has not read. It is near, so a little keeps its connection busy.
constexpr std::size_t kBacklog = 8 * kMiB;

Result<Descriptor> lock_folder(const std::string& folder) {
  HITHER_TRY(make_folders(folder));
  Result<Descriptor> lock = lock_file(folder + "/lock");
  if (!lock && lock.error().code == EWOULDBLOCK) {
    return fail(
        EWOULDBLOCK,
        fmt::format("{} is in use by another proxy or a server; give this one its own --data", folder));
  }
  return lock;
}

class RunningProxy final : public Proxy {
 public:
  RunningProxy(const Options& options, Descriptor lock)
      : lock_(std::move(lock)),
        folders_(client::Folders::under(options.data_folder)),
        reception_([this](const std::string& name) { return find_origin(name); }),
        depot_(folders_.cache, options.cache_size) {}
  RunningProxy(const RunningProxy&) = delete;
  RunningProxy& operator=(const RunningProxy&) = delete;

  ~RunningProxy() override {
    listener_.reset();
    for (const auto& [name, origin] : origins_) {
      origin->begin_stopping();
    }
    reception_.close();
    for (const auto& [name, origin] : origins_) {
      origin->stop();
    }
    depot_.workers.finish();
  }

  Result<void> start(const Options& options) {
    // The port first, so that a failure uses up no invitation.
    const auto choose = [this](const std::string& name) -> std::optional<net::TlsContext> {
      const Origin* origin = find_origin(name);
      const auto service = origin != nullptr ? origin->service() : std::nullopt;
      return service ? std::optional(service->context) : std::nullopt;
    };
    HITHER_ASSIGN(listener_,
                  net::Listener::start(net::TlsContext::for_proxy(choose),
                                       {.address = options.listen, .backlog = kBacklog},
                                       [this](const net::Arrival& arrival) { reception_.receive(arrival); }));
    HITHER_ASSIGN(const auto profiles, enrol(folders_, options.invitations));
    if (profiles.empty()) {
      return fail(ENOENT,
                  fmt::format("{} has joined no volume; run 'hither invite --proxy GROUP' on the server, "
                              "and pass the invitation with --join",
                              options.data_folder));
    }
    for (const auto& [name, profile] : profiles) {
      HITHER_ASSIGN(net::Dial dial, client::make_dial(folders_, name));
      const std::scoped_lock lock(mutex_);
      origins_.emplace(
          net::TlsContext::proxy_name(profile.authority, profile.identity.certificate.holder().volume),
          std::make_unique<Origin>(depot_, folders_, name, profile, std::move(dial)));
    }
    return offer(net::advertised_address(options.advertise, listener_->address()));
  }

  [[nodiscard]] const net::Address& address() const override { return listener_->address(); }

  [[nodiscard]] Traffic traffic() const override {
    return {
        .served = depot_.served_bytes, .fetched = depot_.fetched_bytes, .uploaded = depot_.uploaded_bytes};
  }

  void write_metrics(metrics::Page& page) override {
    reception_.write_metrics(page);
    page.gauge("proxy_volumes", "Volumes that it has joined.", origins_.size());
    page.gauge("proxy_volumes_served", "Volumes whose server it is connected to.", count_served());
    page.counter("proxy_served_bytes_total", "File content to clients, as stored.", depot_.served_bytes);
    page.counter("proxy_fetched_bytes_total", "File content from servers, as stored.", depot_.fetched_bytes);
    page.counter("proxy_uploaded_bytes_total", "File content passed on to servers.", depot_.uploaded_bytes);
    page.counter("proxy_frames_total", "Frames that clients asked for.", depot_.frames_asked.value());
    page.counter("proxy_cache_misses_total", "Frames that a server was asked for.",
                 depot_.frames_fetched.value());
  }

  Result<void> health() override {
    return count_served() != 0 ? Result<void>()
                               : fail(ENOTCONN, "it is connected to no volume's server; see its log");
  }

 private:
  [[nodiscard]] std::size_t count_served() const {
    return static_cast<std::size_t>(
        std::ranges::count_if(origins_, [](const auto& one) { return one.second->service().has_value(); }));
  }

  Result<void> offer(const net::Address& address) {
    if (address.is_loopback()) {
      log::info("only clients on this machine can reach {}; see --listen and --advertise", address.text());
    }
    std::vector<std::future<Result<void>>> outcomes;
    outcomes.reserve(origins_.size());
    for (const auto& [name, origin] : origins_) {
      outcomes.push_back(origin->start(address));
    }
    Result<void> last;
    bool all_refused = true;
    for (auto& outcome : outcomes) {
      last = outcome.get();
      all_refused &= !last && is_refusal(last.error());
    }
    return all_refused ? last : Result<void>();
  }

  const Origin* find_origin(const std::string& name) {
    const std::scoped_lock lock(mutex_);
    const auto found = origins_.find(name);
    return found == origins_.end() ? nullptr : found->second.get();
  }

  const Descriptor lock_;
  const client::Folders folders_;
  Reception reception_;
  Depot depot_;
  std::mutex mutex_;  ///< Only start() changes `origins_`.
  std::map<std::string, std::unique_ptr<Origin>> origins_;
  std::unique_ptr<net::Listener> listener_;
};

}  // namespace

Result<std::unique_ptr<Proxy>> Proxy::start(const Options& options) {
  HITHER_ASSIGN(Descriptor lock, lock_folder(options.data_folder));
  auto proxy = std::make_unique<RunningProxy>(options, std::move(lock));
  HITHER_TRY(proxy->start(options));
  return proxy;
}

}  // namespace hither::proxy
