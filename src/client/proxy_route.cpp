// The server holds back its answer to a request for the list until the list changes, so one request is always
// open, and it follows the pool's connections wherever they go. A thread turns each new list into links. Lock
// order: the route, then a link.
#include "client/proxy_route.h"

#include <algorithm>
#include <atomic>
#include <map>
#include <numeric>

#include "base/log.h"
#include "client/chunk_messages.h"
#include "client/proxy_link.h"
#include "client/proxy_transfer.h"
#include "client/rendezvous.h"
#include "net/messages.h"
#include "proto/proxy.pb.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using Links = std::vector<std::shared_ptr<ProxyLink>>;

constexpr Instant kNever = Instant::max();
constexpr Duration kRelistDelay = 5s;
constexpr Duration kMeasuringGap = 30s;
constexpr Duration kSignOfLifeGap = 250ms;
constexpr std::size_t kMostLinks = 64;
constexpr int kMostMembersTried = 3;

/// How long the first transfers wait for the listed proxies to answer.
constexpr Duration kSettlingTime = 2s;

/// A proxy spares the origin even when it is no nearer, so it is skipped only beyond twice the origin's round
/// trip and this.
constexpr Duration kDetourAllowance = 10ms;

/// Another group must be nearer by a quarter and this, or noise would keep the client moving between caches.
constexpr Duration kSwitchMargin = 500us;

class ProxyRoute final : public ChunkRoute {
 public:
  ProxyRoute(AskServer ask_server, DialProxy dial)
      : ask_server_(std::move(ask_server)), dial_(std::move(dial)) {
    ask_for_list({});
    thread_ = std::jthread([this] { run(); });
  }
  ProxyRoute(const ProxyRoute&) = delete;
  ProxyRoute& operator=(const ProxyRoute&) = delete;
  ~ProxyRoute() override { stop(); }

  [[nodiscard]] bool is_open() const override { return open_; }

  void get(std::vector<chunk::FrameRun> runs, OnFrames done) override {
    begin(ProxyTransfer::read(std::move(runs), std::move(done)));
  }

  void put(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
           OnStored done) override {
    if (uploads_++ == 0) {
      const std::scoped_lock lock(mutex_);
      sign_at_ = sign_at_ == kNever ? kNever : BootClock::now() + kSignOfLifeGap;
      changed_.notify_all();
    }
    begin(ProxyTransfer::upload(chunks, std::move(payload), [this, done = std::move(done)](bool stored) {
      --uploads_;
      done(stored);
    }));
  }

  void distrust(const chunk::Digest& digest) override {
    for (const auto& link : chosen()) {
      std::ignore = link->request(make_damage_report(digest), [](const Result<net::Frame>&) {});
    }
  }

  void stop() override {
    {
      const std::scoped_lock lock(mutex_);
      stopping_ = true;
    }
    changed_.notify_all();
    if (thread_.joinable()) {
      thread_.join();
    }
  }

 private:
  using Transfer = std::shared_ptr<ProxyTransfer>;

  void begin(const Transfer& transfer) {
    {
      const std::scoped_lock lock(mutex_);
      if (!settled_) {
        held_.push_back(transfer);
        return;
      }
    }
    std::vector<std::size_t> items(transfer->size());
    std::iota(items.begin(), items.end(), 0);
    share_out(transfer, items, {});
  }

  /// Gives each item to the best member that has not failed it yet.
  void share_out(const Transfer& transfer, const std::vector<std::size_t>& items, const Links& failed) {
    Links members = chosen();
    std::erase_if(members, [&](const auto& link) { return std::ranges::count(failed, link) != 0; });
    if (members.empty() || failed.size() >= kMostMembersTried) {
      return;
    }
    std::map<std::shared_ptr<ProxyLink>, std::vector<std::size_t>> shares;
    for (const std::size_t item : items) {
      const auto score = [&](const auto& link) {
        return rendezvous_score(link->member().id, transfer->digest(item));
      };
      shares[*std::ranges::max_element(members, {}, score)].push_back(item);
    }
    for (const auto& [link, share] : shares) {
      Links tried = failed;
      tried.push_back(link);
      send(transfer, share, tried);
    }
  }

  /// To the last of `tried`.
  void send(const Transfer& transfer, const std::vector<std::size_t>& items, const Links& tried) {
    const auto on_reply = [this, transfer, items, tried](const Result<net::Frame>& reply) {
      if (const Result<void> accepted = transfer->accept(items, reply); !accepted) {
        tried.back()->reject(accepted.error());
        share_out(transfer, items, tried);
      }
    };
    if (!tried.back()->request(transfer->make_request(items), on_reply)) {
      share_out(transfer, items, tried);
    }
  }

  Links chosen() {
    const std::scoped_lock lock(mutex_);
    return chosen_;
  }

  void ask_for_list(const proto::ListProxies& request) {
    ask_server_(net::make_frame(proto::VERB_LIST_PROXIES, request), 0,
                [this](const Result<net::Frame>& reply) {
                  const auto listed = reply ? net::parse<proto::Proxies>(*reply) : fail(reply.error());
                  const std::scoped_lock lock(mutex_);
                  news_ = listed.value_or(proto::Proxies());
                  relist_at_ = BootClock::now() + (listed ? Duration() : kRelistDelay);
                  changed_.notify_all();
                });
  }

  /// The server answers this on its network thread, as a proxy does a ping.
  void measure_origin() {
    const auto on_reply = [this, sent = BootClock::now()](const Result<net::Frame>& reply) {
      const std::scoped_lock lock(mutex_);
      origin_round_trip_ = reply ? std::optional(BootClock::now() - sent) : std::nullopt;
      measure_at_ = BootClock::now() + kMeasuringGap;
      choose();
      changed_.notify_all();
    };
    ask_server_(net::make_frame(proto::VERB_LIST_PROXIES), 0, on_reply);
  }

  /// The server sees nothing of an upload that waits at a proxy behind those of other clients, and would take
  /// the leases of a client that seems idle. Even a refusal of this counts as progress.
  void give_sign_of_life() {
    ask_server_(net::make_frame(proto::VERB_RESERVE_OBJECT), 0, [this](const Result<net::Frame>&) {
      const std::scoped_lock lock(mutex_);
      sign_at_ = BootClock::now() + kSignOfLifeGap;
      changed_.notify_all();
    });
  }

  void run() {
    proto::ListProxies request;
    std::unique_lock lock(mutex_);
    while (!stopping_) {
      const Instant now = BootClock::now();
      const Instant measure_at = links_.empty() ? kNever : measure_at_;
      const Instant sign_at = uploads_ == 0 ? kNever : sign_at_;
      if (news_) {
        *request.mutable_known() = *std::move(news_);
        news_.reset();
        adopt(lock, request.known());
      } else if (!settled_ && (now >= settle_at_ || (settle_at_ != kNever && is_ready()))) {
        settle(lock);
      } else if (now >= relist_at_) {
        relist_at_ = kNever;
        unlocked(lock, [&] { ask_for_list(request); });
      } else if (now >= measure_at) {
        measure_at_ = kNever;
        unlocked(lock, [this] { measure_origin(); });
      } else if (now >= sign_at) {
        sign_at_ = kNever;
        unlocked(lock, [this] { give_sign_of_life(); });
      } else {
        const Instant next = std::min({settled_ ? kNever : settle_at_, relist_at_, measure_at, sign_at});
        changed_.wait_for(lock, std::min<Duration>(next - now, 1h));
      }
    }
    adopt(lock, {});
    settle(lock);
  }

  static void unlocked(std::unique_lock<std::mutex>& lock, const std::function<void()>& work) {
    lock.unlock();
    work();
    lock.lock();
  }

  void adopt(std::unique_lock<std::mutex>& lock, const proto::Proxies& listed) {
    Links gone = std::exchange(links_, {});
    for (const proto::ListedProxy& proxy : listed.proxies()) {
      const Result<net::Address> address = net::parse_address(proxy.address());
      if (!address || links_.size() == kMostLinks) {
        continue;
      }
      const ProxyLink::Member member{.id = proxy.id(), .group = proxy.group(), .address = *address};
      if (const auto kept = std::ranges::find(gone, member, &ProxyLink::member); kept != gone.end()) {
        links_.push_back(*kept);
        gone.erase(kept);
      } else {
        links_.push_back(std::make_shared<ProxyLink>(member, dial_, [this] { note_change(); }));
      }
    }
    settle_at_ = std::min(settle_at_, BootClock::now() + kSettlingTime);
    choose();
    unlocked(lock, [&] { std::ranges::for_each(std::exchange(gone, {}), &ProxyLink::stop); });
  }

  void note_change() {
    const std::scoped_lock lock(mutex_);
    choose();
    changed_.notify_all();
  }

  /// Nearer groups answer sooner, so there is no need to hear from the others.
  [[nodiscard]] bool is_ready() const {
    return std::ranges::all_of(links_, [this](const auto& link) {
      return link->has_been_tried() || (!chosen_.empty() && link->member().group != group_);
    });
  }

  void settle(std::unique_lock<std::mutex>& lock) {
    settled_ = true;
    choose();
    std::vector<Transfer> held = std::exchange(held_, {});
    unlocked(lock, [&] {
      for (Transfer& transfer : held) {
        begin(std::exchange(transfer, nullptr));
      }
    });
  }

  void choose() {
    std::map<std::string, Duration> distances;
    Links usable;
    for (const auto& link : links_) {
      if (const std::optional<Duration> round_trip = link->round_trip()) {
        Duration& distance = distances.try_emplace(link->member().group, *round_trip).first->second;
        distance = std::min(distance, *round_trip);
        usable.push_back(link);
      }
    }
    std::erase_if(distances, [this](const auto& group) {
      return origin_round_trip_ && group.second > 2 * *origin_round_trip_ + kDetourAllowance;
    });
    const auto nearest = std::ranges::min_element(distances, {}, [this](const auto& group) {
      return group.first == group_ ? group.second * 3 / 4 - kSwitchMargin : group.second;
    });
    const std::string group = nearest == distances.end() ? "" : nearest->first;
    if (std::exchange(group_, group) != group && !group.empty()) {
      log::info("chunks go through the proxy group '{}', {} us away", printable(group),
                nearest->second / 1us);
    }
    std::erase_if(usable, [this](const auto& link) { return link->member().group != group_; });
    chosen_ = std::move(usable);
    open_ = !settled_ || !chosen_.empty();
  }

  const AskServer ask_server_;
  const DialProxy dial_;
  std::atomic<bool> open_ = true;
  std::atomic<unsigned> uploads_ = 0;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::optional<proto::Proxies> news_;
  Links links_;
  Links chosen_;  ///< The usable members of `group_`.
  std::string group_;
  std::optional<Duration> origin_round_trip_;
  std::vector<Transfer> held_;  ///< Until the first choice is settled.
  Instant settle_at_ = kNever;
  Instant relist_at_ = kNever;
  Instant measure_at_;
  Instant sign_at_;  ///< Never, while one is unanswered.
  bool settled_ = false;
  bool stopping_ = false;
  std::jthread thread_;
};

}  // namespace

MakeRoute make_proxy_route(DialProxy dial) {
  return [dial = std::move(dial)](AskServer ask_server) {
    return std::make_unique<ProxyRoute>(std::move(ask_server), dial);
  };
}

}  // namespace hither::client
