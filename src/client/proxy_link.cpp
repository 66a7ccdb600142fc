#include "client/proxy_link.h"

#include <algorithm>

#include "base/log.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookGap = 250ms;
constexpr Duration kFirstPause = 1s;
constexpr Duration kLongestPause = 30s;
constexpr Duration kMeasuringGap = 30s;
constexpr int kPings = 3;

/// A proxy that owes a reply gives several signs of life a second, however slow the origin is.
constexpr Duration kSilenceLimit = 1500ms;
constexpr int kSilentRoundTrips = 4;

/// For one that lives, and whose disk hangs.
constexpr Duration kFruitlessLimit = 30s;

}  // namespace

ProxyLink::ProxyLink(Member member, DialProxy dial, std::function<void()> on_change)
    : member_(std::move(member)),
      dial_(std::move(dial)),
      on_change_(std::move(on_change)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

std::optional<Duration> ProxyLink::round_trip() const {
  const std::scoped_lock lock(mutex_);
  return round_trip_;
}

bool ProxyLink::has_been_tried() const {
  const std::scoped_lock lock(mutex_);
  return tried_;
}

bool ProxyLink::request(net::Frame frame, Channel::OnReply on_reply) {
  Lane& lane = frame.verb == proto::VERB_PUT_CHUNKS ? lanes_.back() : lanes_.front();
  Channel::OnReply finish = [this, &lane, on_reply = std::move(on_reply)](Result<net::Frame> reply) {
    {
      const std::scoped_lock lock(mutex_);
      --lane.requests;
      lane.since = BootClock::now();
    }
    if (!reply && reply.error().code == kDisconnected) {
      reject(reply.error());
    }
    on_reply(std::move(reply));
  };
  const std::scoped_lock lock(mutex_);
  if (failure_ || lane.channel == nullptr || !lane.channel->request(std::move(frame), std::move(finish))) {
    return false;
  }
  if (lane.requests++ == 0) {
    lane.since = BootClock::now();
  }
  return true;
}

void ProxyLink::reject(const Error& cause) {
  {
    const std::scoped_lock lock(mutex_);
    if (!failure_) {
      failure_ = cause;
    }
    round_trip_.reset();
    tried_ = true;
  }
  changed_.notify_all();
  on_change_();
}

void ProxyLink::stop() {
  if (thread_.joinable()) {
    thread_.request_stop();
    thread_.join();
  }
}

void ProxyLink::run(const std::stop_token& stop) {
  Duration pause = kFirstPause;
  while (!stop.stop_requested()) {
    const Instant began = BootClock::now();
    if (const Result<void> served = serve(stop); !served) {
      reject(served.error());
    }
    pause = BootClock::now() - began > kLongestPause ? kFirstPause : pause;
    std::unique_lock lock(mutex_);
    if (failure_ && !stop.stop_requested()) {
      log::write(pause == kFirstPause ? log::Level::kWarn : log::Level::kDebug,
                 fmt::format("going round the proxy at {} for now: {}", member_.address.text(),
                             failure_->describe()));
    }
    changed_.wait_for(lock, stop, pause, [] { return false; });
    failure_.reset();
    pause = std::min(2 * pause, kLongestPause);
  }
}

Result<void> ProxyLink::serve(const std::stop_token& stop) {
  HITHER_ASSIGN(const auto reads, open_channel(stop));
  HITHER_ASSIGN(const auto uploads, open_channel(stop));
  {
    const std::scoped_lock lock(mutex_);
    lanes_.front().channel = reads.get();
    lanes_.back().channel = uploads.get();
  }
  watch(stop);
  const std::scoped_lock lock(mutex_);
  for (Lane& lane : lanes_) {
    lane.channel = nullptr;
  }
  return {};
}

Result<std::unique_ptr<Channel>> ProxyLink::open_channel(const std::stop_token& stop) {
  HITHER_ASSIGN(ProxyConnection dialled, dial_(member_.address, stop));
  {
    const std::scoped_lock lock(mutex_);
    last_measured_ = dialled.round_trip;
  }
  return std::make_unique<Channel>(
      std::move(dialled.connection),
      Channel::Events{.on_close = [this](const Error& cause) { reject(cause); }});
}

/// Returns when the connections are to be given up.
void ProxyLink::watch(const std::stop_token& stop) {
  ping(kPings, Duration::max());
  Instant measured = BootClock::now();
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, stop, kLookGap, [this] { return failure_.has_value(); }) &&
         !stop.stop_requested()) {
    for (const Lane& lane : lanes_) {
      if (const Result<void> checked = check(lane); !checked) {
        failure_ = checked.error();
        return;
      }
    }
    // Under load it would measure the queue.
    if (BootClock::now() > measured + kMeasuringGap &&
        lanes_.front().requests + lanes_.back().requests == 0) {
      measured = BootClock::now();
      lock.unlock();
      ping(kPings, Duration::max());
      lock.lock();
    }
  }
}

Result<void> ProxyLink::check(const Lane& lane) const {
  if (lane.requests == 0) {
    return {};
  }
  const Instant now = BootClock::now();
  const Instant heard = std::max(lane.since, lane.channel->connection().last_heard());
  if (now - heard > kSilenceLimit + kSilentRoundTrips * round_trip_.value_or(Duration())) {
    return fail(ETIMEDOUT, "it has gone silent");
  }
  return now - lane.since > kFruitlessLimit ? fail(ETIMEDOUT, "it answers no request") : Result<void>();
}

void ProxyLink::ping(int left, Duration best) {
  const auto on_reply = [this, left, best, sent = BootClock::now()](const Result<net::Frame>& reply) {
    const Duration least = std::min(best, BootClock::now() - sent);
    if (!reply) {
      reject(reply.error());
    } else if (left > 1) {
      ping(left - 1, least);
    } else {
      std::unique_lock lock(mutex_);
      // When many clients start at once, a proxy that is busy with their handshakes looks far away.
      const Duration steady = std::min(least, std::exchange(last_measured_, least));
      round_trip_ = failure_ ? std::nullopt : std::optional(steady);
      tried_ = true;
      lock.unlock();
      on_change_();
    }
  };
  // It is refused only once the link has failed, or is about to.
  std::ignore = request(net::make_frame(proto::VERB_GREET), on_reply);
}

}  // namespace hither::client
