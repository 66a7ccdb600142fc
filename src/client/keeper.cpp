// Keeps a session alive: heartbeats while there is a connection, and a new one when there is not.

#include <algorithm>

#include "base/log.h"
#include "client/core.h"
#include "fs/time.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestHeartbeatGap = 500ms;
constexpr Duration kSilenceLimit = 8s;
constexpr Duration kSuspiciousSilence = 3s;
constexpr Duration kBriefOutage = 1s;
constexpr Duration kFirstRedialDelay = 20ms;
constexpr Duration kLongestRedialDelay = 500ms;

constexpr int kDialRoundTrips = 4;

/// Leases are given up this much early, in case the two machines' clocks run at different rates.
constexpr int kClockMarginPercent = 2;

/// What calls fail with after a final refusal.
int code_for_calls(const Error& refusal) {
  if (refusal.code == net::kRevoked) {
    return EACCES;
  }
  return refusal.code == net::kRetired ? net::kRetired : EIO;
}

class Keeper {
 public:
  explicit Keeper(Core& core) : core_(core) {}

  /// Leaves the channel ready, but not yet in the core's hands.
  Result<proto::SessionOpened> open(bool resume) {
    channel_.reset();
    HITHER_ASSIGN(auto connection, spare_ ? std::exchange(spare_, nullptr) : core_.dial());
    closed_ = false;
    channel_ = std::make_unique<Channel>(
        std::move(connection), Channel::Events{.on_push = [this](const net::Frame& frame) { receive(frame); },
                                               .on_close = [this](const Error& cause) { lose(cause); }});
    const Instant greeted_at = BootClock::now();
    HITHER_TRY(channel_->greet());
    const Duration round_trip = BootClock::now() - greeted_at;

    proto::OpenSession request;
    request.set_secret(core_.secret);
    request.set_resume(resume);
    request.set_label(core_.options.label);
    request.set_snapshot(core_.options.snapshot);
    if (core_.options.at) {
      *request.mutable_at() = fs::to_time(*core_.options.at);
    }
    {
      const std::scoped_lock lock(core_.mutex);
      core_.guesses.forget_round_trip();
      core_.guesses.note_answer(round_trip);
      core_.flushes.clear();  // The server repeats those that it still waits for.
      request.set_recover(core_.recovering);
      core_.open.pin_all(*request.mutable_pins());
    }
    asked_at_ = BootClock::now();
    HITHER_ASSIGN(const net::Frame reply,
                  channel_->exchange(net::make_frame(proto::VERB_OPEN_SESSION, request)));
    return net::parse<proto::SessionOpened>(reply);
  }

  /// Under the lock.
  void adopt(const proto::SessionOpened& opened) {
    core_.lease_time = std::chrono::milliseconds(opened.lease_time_ms());
    core_.write_through = core_.options.no_cache || channel_->write_through();
    core_.exported = channel_->exported();
    core_.recovering |= opened.must_recover();
    accept_vitals(core_, opened.vitals(), asked_at_);
    for (const proto::Conflict& conflict : opened.conflicts()) {
      if (conflict.batch() > core_.batches_acknowledged) {
        core_.note_conflict(conflict);
      }
    }
    core_.open.lose_locks(opened.lost_locks());
    core_.acknowledge(opened.last_batch());
    take_back_batches(core_, false);
    if (core_.recovering) {
      core_.outbox.seal_all();
    }
    core_.channel = closed_ ? nullptr : channel_.get();
    ++core_.connections;
    core_.status.problem.clear();
    core_.hurry();
    core_.wake_returner.notify_one();
    core_.changed.notify_all();
  }

  void run() {
    Duration delay = kFirstRedialDelay;
    Lock lock(core_.mutex);
    while (!core_.stopping && !core_.fatal) {
      if (core_.channel != nullptr) {
        beat(lock);
        delay = kFirstRedialDelay;
        continue;
      }
      core_.wake_keeper.wait_for(lock, delay, [this] { return core_.stopping; });
      delay = std::min(2 * delay, kLongestRedialDelay);
      if (!core_.stopping) {
        reconnect(lock);
      }
    }
    core_.channel = nullptr;
    lock.unlock();
    channel_.reset();
    core_.stop_bulk();
  }

 private:
  void beat(Lock& lock) {
    const Duration gap = std::min(core_.lease_time / 4, kLongestHeartbeatGap);
    const Instant now = BootClock::now();
    const net::Outflow outflow = channel_->connection().outflow();
    if (outflow == net::Outflow::kStalled) {
      try_another_path(lock);
    } else if (now >= asked_at_ + gap) {
      // On a slow link a heartbeat can queue behind commits for a long time.
      const bool queued = beats_awaited_ != 0 && outflow == net::Outflow::kMoving;
      if (beats_awaited_ == 0 || queued) {
        patient_since_ = now;
      }
      const Instant silent_since = std::max(patient_since_, channel_->connection().last_heard());
      if (now > silent_since + kSilenceLimit) {
        channel_->connection().close();
      } else if (now > silent_since + kSuspiciousSilence && looked_elsewhere_at_ < silent_since) {
        look_elsewhere(lock);
      } else if (!queued) {
        send_heartbeat(now);  // Even with one unanswered, since only sending shows that a link is cut.
      }
    }
    core_.bulk.replace_stuck();
    core_.wake_keeper.wait_for(lock, gap / 4, [this] { return core_.stopping || core_.channel == nullptr; });
  }

  void send_heartbeat(Instant now) {
    asked_at_ = now;
    const auto on_reply = [this, now](const Result<net::Frame>& reply) {
      --beats_awaited_;
      if (const auto vitals = reply ? net::parse<proto::Vitals>(*reply) : fail(reply.error())) {
        accept_vitals(core_, *vitals, now);
      }
    };
    beats_awaited_ += core_.request(net::make_frame(proto::VERB_HEARTBEAT), on_reply) ? 1 : 0;
  }

  /// The link is cut or has changed, or it has only lost a packet. Dialling tells these apart, and notices
  /// the link's return at once, whereas the old connections wait ever longer between their tries.
  void try_another_path(Lock& lock) {
    const Instant began = BootClock::now();
    lock.unlock();
    const auto dialled = core_.dial();
    lock.lock();
    spare_ = dialled.value_or(nullptr);
    const bool was_cut = BootClock::now() > began + kBriefOutage + kDialRoundTrips * core_.status.round_trip;
    net::Connection& old = channel_->connection();
    if (old.outflow() == net::Outflow::kStalled || (was_cut && is_silent(old, began))) {
      note_loss(dialled ? Error{.message = "the link was cut, or has changed"} : dialled.error());
      core_.disconnect();
    } else if (core_.channel != nullptr) {
      spare_ = nullptr;
      core_.bulk.replace_stuck(was_cut ? began : Instant::min());
    }
  }

  /// A frozen server's machine still acknowledges, but by now a cluster is giving its volumes to others.
  void look_elsewhere(Lock& lock) {
    looked_elsewhere_at_ = BootClock::now();
    lock.unlock();
    const auto dialled = core_.dial();
    lock.lock();
    if (dialled && (*dialled)->peer().address != channel_->connection().peer().address) {
      spare_ = *dialled;
      note_loss({.message = "it has gone silent, and another server has the volume"});
      core_.disconnect();
    }
  }

  void reconnect(Lock& lock) {
    lock.unlock();
    const Result<proto::SessionOpened> opened = open(true);
    if (opened) {
      core_.bulk.reconnect();
    }
    lock.lock();
    if (opened) {
      log::info("connected to the server again");
      adopt(*opened);
      return;
    }
    core_.status.problem = opened.error().describe();
    if (is_final(opened.error())) {
      log::error("this mount cannot go on: {}", core_.status.problem);
      core_.fatal = Error{.code = code_for_calls(opened.error()), .message = core_.status.problem};
      core_.status.ended = true;
      core_.valid_until = {};
      core_.changed.notify_all();
      core_.wake_returner.notify_one();
    }
  }

  [[nodiscard]] bool is_final(const Error& refusal) const {
    return refusal.code == ESRCH || refusal.code == ESHUTDOWN || refusal.code == net::kRetired ||
           refusal.code == net::kRevoked || (refusal.code == ESTALE && core_.options.shows_past());
  }

  void receive(const net::Frame& frame) {
    const std::scoped_lock lock(core_.mutex);
    if (frame.verb == proto::VERB_RECALL) {
      const proto::Recall recall = net::parse<proto::Recall>(frame).value_or(proto::Recall());
      for (const proto::Lowering& lease : recall.leases()) {
        core_.recalls.push_back({.lease = lease, .after_grant = core_.grants});
        ++core_.status.recalls;
      }
    } else if (const auto flush = net::parse<proto::Flush>(frame); flush && frame.verb == proto::VERB_FLUSH) {
      core_.flushes.push_back({.round = flush->round()});
    }
    core_.wake_returner.notify_one();
  }

  void note_loss(const Error& cause) {
    if (core_.channel != nullptr && !core_.stopping) {
      log::warn("lost the connection to the server, and will keep trying: {}", cause.describe());
      core_.status.problem = cause.describe();
    }
  }

  void lose(const Error& cause) {
    const std::scoped_lock lock(core_.mutex);
    note_loss(cause);
    closed_ = true;
    core_.channel = nullptr;
    core_.wake_keeper.notify_one();
  }

  Core& core_;
  Instant asked_at_;
  Instant patient_since_;
  Instant looked_elsewhere_at_;
  int beats_awaited_ = 0;
  bool closed_ = false;
  std::unique_ptr<Channel> channel_;
  std::shared_ptr<net::Connection> spare_;  ///< Dialled, and not yet started.
};

}  // namespace

void accept_vitals(Core& core, const proto::Vitals& vitals, Instant asked_at) {
  const Duration granted = std::chrono::milliseconds(vitals.valid_ms());
  core.valid_until = std::max(core.valid_until, asked_at + granted * (100 - kClockMarginPercent) / 100);
  core.vitals = vitals;
  core.fetcher.set_round_trip(BootClock::now() - asked_at);
  core.status.round_trip = std::chrono::duration_cast<std::chrono::microseconds>(BootClock::now() - asked_at);
  core.changed.notify_all();
}

Result<void> start(Core& core, const std::function<Result<void>(const fs::RangeSet&)>& load, bool resume) {
  constexpr unsigned kUploaders = 5;
  auto keeper = std::make_shared<Keeper>(core);
  Result<proto::SessionOpened> first = keeper->open(resume);
  if (!first && first.error().code == kDisconnected) {
    first = keeper->open(resume);  // The volume may have left that server just then.
  }
  HITHER_ASSIGN(const proto::SessionOpened opened, std::move(first));
  if (core.options.shows_past() && opened.view() == 0) {
    return fail(EPROTO, "this server cannot show the past; upgrade it");
  }
  fs::RangeSet applied;
  applied.add(opened.applied());
  {
    const std::scoped_lock lock(core.mutex);
    HITHER_TRY(load(applied));
    core.past.show({.inode = opened.view_top(), .version = opened.view()});
    core.next_inode = opened.inodes().begin();
    core.end_inode = opened.inodes().end();
    keeper->adopt(opened);
  }
  core.threads.emplace_back([keeper] { keeper->run(); });
  core.threads.emplace_back([&core] { run_sender(core); });
  core.threads.emplace_back([&core] { run_returner(core); });
  for (unsigned index = 0; index < kUploaders; ++index) {
    core.threads.emplace_back([&core] { run_uploader(core); });
  }
  return {};
}

}  // namespace hither::client
