// Gives leases back: when the server recalls them, when the cache is full, and all of them to end a
// recovery. A lease goes in three steps: its changes are committed, it is dropped here and in the front
// cache, and only then is the server told. None of the steps needs another lease.
//
// A budget goes, and a flush is answered, after a drain: every change up to then is committed, and closed
// files are unpinned so that their space is freed. Later changes do not hold a drain up.

#include <sys/stat.h>

#include "client/core.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr Duration kHousekeepingGap = 500ms;

/// How long after a lookup a file counts as about to be opened.
constexpr Duration kOpenWindow = 500ms;

constexpr std::size_t kMaximumNodes = 250'000;
constexpr std::size_t kShedLimit = 8192;

class Returner {
 public:
  explicit Returner(Core& core) : core_(core) {}

  void run() {
    Lock lock(core_.mutex);
    while (!core_.stopping && !core_.status.ended) {
      now_ = BootClock::now();
      wake_at_ = now_ + kHousekeepingGap;
      answer_flushes();
      if (!(core_.recovering ? finish_recovery(lock) : give_back(lock))) {
        core_.wake_returner.wait_for(lock, wake_at_ - now_);
      }
    }
    if (core_.status.ended) {
      with_front(lock, [](FrontCache& front) { front.expire_all(); });
    }
  }

 private:
  /// False if there was nothing to give.
  bool give_back(Lock& lock) {
    std::deque<Core::Recall> later;
    for (Core::Recall& recall : core_.recalls) {
      if (!answer(recall)) {
        later.push_back(std::move(recall));
      }
    }
    core_.recalls = std::move(later);
    if (core_.channel != nullptr &&
        (now_ >= next_housekeeping_ || core_.nodes.size() > kMaximumNodes * 9 / 8)) {
      next_housekeeping_ = now_ + kHousekeepingGap;
      unpin_closed_files();
      evict();
    }
    if (release_.ByteSizeLong() == 0) {
      return false;
    }
    send_release(lock);
    return true;
  }

  Core::Drain begin_drain() {
    Core::Drain drain{.last_change = core_.outbox.seal_all(), .send_failures = core_.send_failures};
    for (const auto& [inode, file] : core_.open.files) {
      drain.last_pin = std::max(drain.last_pin, file.handles == 0 ? file.keep_until : Instant());
    }
    core_.retry_at = {};
    core_.hurry();
    return drain;
  }

  /// False if it must be tried again later.
  bool finish_drain(const Core::Drain& drain) {
    if (now_ < drain.last_pin) {
      wake_at_ = std::min(wake_at_, drain.last_pin);
      return false;
    }
    if (core_.outbox.holds(drain.last_change)) {
      return false;
    }
    unpin_closed_files();
    send_unpins();
    return true;
  }

  void answer_flushes() {
    for (Core::Flush& flush : core_.flushes) {
      flush.drain = flush.drain ? flush.drain : begin_drain();
    }
    for (; core_.channel != nullptr && !core_.flushes.empty(); core_.flushes.pop_front()) {
      const Core::Drain drain = core_.flushes.front().drain.value_or(Core::Drain());
      proto::Flush answer;
      answer.set_round(core_.flushes.front().round);
      answer.set_failed(core_.outbox.holds(drain.last_change) && core_.send_failures != drain.send_failures);
      if (!answer.failed() && !finish_drain(drain)) {
        return;
      }
      core_.tell(net::make_frame(proto::VERB_FLUSH, answer));
    }
  }

  /// The server may also recall one that is unknown here, for the sake of what the drain frees.
  bool return_budget(Core::Recall& recall) {
    const QuotaId quota = fs::quota_of_lease(InodeId{recall.lease.inode()});
    if (!recall.drain) {
      if (core_.budgets.stamp_of(quota) > recall.lease.stamp()) {
        return true;  // It crossed with a release, and the budget here is a newer one.
      }
      core_.budgets.drop(quota);
      recall.drain = begin_drain();
    }
    if (!finish_drain(*recall.drain)) {
      return false;
    }
    recall.lease.set_keep(proto::LEASE_NONE);
    *release_.add_leases() = recall.lease;
    return true;
  }

  /// False if it must be tried again later.
  bool answer(Core::Recall& recall) {
    if (core_.channel == nullptr ||
        (!core_.unused_grants.empty() && *core_.unused_grants.begin() <= recall.after_grant)) {
      return false;
    }
    const InodeId inode{recall.lease.inode()};
    if (fs::is_budget_lease(inode)) {
      return return_budget(recall);
    }
    Node* node = core_.nodes.find(inode);
    if (node != nullptr && node->stamp > recall.lease.stamp()) {
      return true;  // It crossed with a release, and the lease here is a newer one.
    }
    if (core_.outbox.touches(inode)) {
      if (node != nullptr && !std::exchange(node->recalled, true)) {
        core_.outbox.seal(inode);
        core_.hurry();
      }
      return false;
    }
    if (node != nullptr && node->mode > recall.lease.keep() && !fs::is_shelf(inode)) {
      shed_around(inode, *node, recall.lease.keep());
    }
    lower(inode, recall.lease.keep(), recall.lease.stamp());
    return true;
  }

  [[nodiscard]] bool is_idle(InodeId inode, const Node& node) const {
    return !node.recalled && !node.deleted && !core_.outbox.touches(inode) &&
           !core_.open.files.contains(inode);
  }

  /// The other client is likely to go on to what lies nearby. Giving back now what is idle there saves it a
  /// recall for each file.
  void shed_around(InodeId inode, const Node& node, LeaseMode keep) {
    if (!core_.unused_grants.empty() || (!node.listing && keep == proto::LEASE_NONE && node.last_use != 0)) {
      return;
    }
    std::vector<std::pair<InodeId, std::uint64_t>> shed;
    const InodeId top = node.listing ? inode : InodeId{node.record.parent()};
    core_.nodes.walk(top, kShedLimit, [&](InodeId other, const Node& nearby, bool is_child) {
      const bool dispensable =
          keep == proto::LEASE_SHARED || nearby.last_use == 0 ||
          (is_child && node.listing && !nearby.listing && now_ > nearby.looked_up + kOpenWindow);
      if (other != inode && nearby.mode > keep && dispensable && is_idle(other, nearby)) {
        shed.emplace_back(other, nearby.stamp);
      }
      return dispensable && node.listing;
    });
    for (const auto& [other, stamp] : shed) {
      lower(other, keep, stamp);
    }
  }

  void lower(InodeId inode, LeaseMode keep, std::uint64_t stamp) {
    Node* node = core_.nodes.find(inode);
    if (node != nullptr && keep == proto::LEASE_NONE && !node->deleted && !node->listing &&
        now_ < node->looked_up + kOpenWindow) {
      core_.open.files[inode].keep_until = node->looked_up + kOpenWindow;
    }
    if (core_.open.files.contains(inode)) {
      *release_.add_pins() = core_.open.pin(inode);
    }
    if (node == nullptr || keep == proto::LEASE_NONE || node->deleted) {
      keep = proto::LEASE_NONE;
      core_.nodes.erase(inode);
      expired_.push_back(inode);
    } else {
      node->mode = std::min(node->mode, keep);
      node->recalled = false;
    }
    proto::Lowering& lowering = *release_.add_leases();
    lowering.set_inode(raw(inode));
    lowering.set_keep(keep);
    lowering.set_stamp(stamp);
  }

  void unpin_closed_files() {
    std::erase_if(core_.open.files, [this](const auto& entry) {
      const auto& [inode, file] = entry;
      if (file.handles != 0 || now_ < file.keep_until || core_.outbox.touches(inode)) {
        return false;
      }
      if (Node* node = core_.nodes.find(inode); node != nullptr && node->record.links() == 0) {
        node->deleted = true;
        core_.erase_if_unneeded(inode);
      }
      release_.add_unpins(raw(inode));
      return true;
    });
  }

  void evict() {
    const bool no_cache = core_.options.no_cache;
    const std::size_t most = no_cache ? 0 : kMaximumNodes;
    if (core_.nodes.size() <= most || !core_.unused_grants.empty()) {
      return;
    }
    const auto eligible = [&](InodeId inode, const Node& node) {
      return is_idle(inode, node) && (!no_cache || now_ > node.looked_up + kOpenWindow);
    };
    for (const InodeId inode : core_.nodes.least_used(core_.nodes.size() - most * 7 / 8, eligible)) {
      if (core_.past.is_past(inode)) {
        // The server keeps no record of it, and what the front cache has stays true.
        core_.nodes.erase(inode);
        continue;
      }
      core_.nodes.at(inode).looked_up = {};
      lower(inode, proto::LEASE_NONE, core_.nodes.at(inode).stamp);
    }
  }

  /// An unpin must not wait: a new pin of the same file could overtake it on its way out in a commit.
  void send_unpins() {
    if (release_.unpins().empty()) {
      return;
    }
    proto::Release unpins;
    unpins.mutable_unpins()->Swap(release_.mutable_unpins());
    core_.tell(net::make_frame(proto::VERB_RELEASE, unpins));
    for (const std::uint64_t inode : unpins.unpins()) {
      auto& pins = *release_.mutable_pins();
      pins.erase(
          std::remove_if(pins.begin(), pins.end(), [&](const auto& pin) { return pin.inode() == inode; }),
          pins.end());
    }
  }

  void send_release(Lock& lock) {
    const std::uint64_t connection = core_.connections;
    core_.changed.notify_all();
    send_unpins();
    if (!expired_.empty()) {
      with_front(lock, [this](FrontCache& front) { front.expire(expired_); });
    }
    // On a new connection the server repeats the recalls that it still wants answered.
    if (core_.connections == connection && !release_.leases().empty()) {
      core_.tell(net::make_frame(proto::VERB_RELEASE, release_));
    }
    release_.Clear();
    expired_.clear();
  }

  bool finish_recovery(Lock& lock) {
    const std::uint64_t connection = core_.connections;
    if (core_.channel == nullptr || !core_.outbox.empty() || recovered_on_ == connection) {
      return false;
    }
    core_.nodes.clear();
    core_.budgets = {};
    with_front(lock, [](FrontCache& front) { front.expire_all(); });
    if (core_.connections != connection) {
      return true;
    }
    recovered_on_ = connection;
    proto::Recovered request;
    core_.open.pin_all(*request.mutable_pins());
    core_.request(
        net::make_frame(proto::VERB_RECOVERED, request),
        [&core = core_, asked_at = BootClock::now()](const Result<net::Frame>& reply) {
          if (const auto opened = reply ? net::parse<proto::SessionOpened>(*reply) : fail(reply.error())) {
            core.recovering = false;
            core.recalls.clear();
            core.open.lose_locks(opened->lost_locks());
            accept_vitals(core, opened->vitals(), asked_at);
          }
        });
    return true;
  }

  void with_front(Lock& lock, const std::function<void(FrontCache&)>& use) {
    lock.unlock();
    {
      const std::scoped_lock front_lock(core_.front_mutex);
      if (core_.front != nullptr) {
        use(*core_.front);
      }
    }
    lock.lock();
  }

  Core& core_;
  Instant now_;
  Instant wake_at_;
  Instant next_housekeeping_;
  proto::Release release_;
  std::vector<InodeId> expired_;
  std::uint64_t recovered_on_ = 0;
};

}  // namespace

void run_returner(Core& core) { Returner(core).run(); }

}  // namespace hither::client
