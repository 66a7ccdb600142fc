#include "client/remote.h"

#include <fmt/core.h>

#include <thread>

#include "net/messages.h"
#include "proto/commands.pb.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr Duration kPingGap = 2s;
constexpr Duration kSilenceLimit = 15s;
constexpr Duration kFirstRedialDelay = 20ms;
constexpr Duration kLongestRedialDelay = 500ms;
constexpr Instant kNever = Instant::max();
constexpr int kMostLosses = 16;
constexpr std::size_t kRequestIdBytes = 16;

bool changes_something(const proto::Command& command) {
  return command.has_create_snapshot() || command.has_delete_snapshot() || command.has_restore_snapshot() ||
         command.has_clone_from() || command.has_publish();
}

Failure interrupted() { return fail(EINTR, "interrupted"); }

/// kDisconnected if the connection closes, or goes silent.
Result<net::Frame> ask(Channel& channel, const net::Frame& request, Call& call) {
  const auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
  auto reply = promise->get_future();
  if (!channel.request(request, [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); })) {
    return fail(kDisconnected, "the server closed the connection");
  }
  net::Connection& link = channel.connection();
  StallWatch watch;
  Instant next_ping = BootClock::now() + kPingGap;
  Instant unanswered = kNever;  // The first ping that no sign of life has followed.
  call.will_block();
  while (reply.wait_for(Call::kPollInterval) != std::future_status::ready) {
    if (call.interrupted(false)) {
      return interrupted();
    }
    const Instant now = BootClock::now();
    if (link.last_heard() >= unanswered) {
      unanswered = kNever;
    }
    if (watch.is_stuck(link) || (now - kSilenceLimit > unanswered && is_silent(link, unanswered))) {
      link.close();
      return fail(kDisconnected, "the server does not answer");
    }
    if (now >= next_ping && unanswered == kNever) {
      next_ping = now + kPingGap;
      unanswered = now;
      std::ignore = channel.request(make_greet(), [](const Result<net::Frame>&) {});
    }
  }
  return reply.get();
}

/// Paces and bounds the tries of one request.
class Outage {
 public:
  explicit Outage(const Persistence& persistence) : persistence_(persistence) {}

  /// A connection that carried the request has ended. The first time, the next dial follows at once and
  /// nobody is told, since it may only have been idle for long.
  Result<void> note_loss(const Error& cause, Call& call) {
    if (++losses_ > kMostLosses && persistence_.patience != Duration::max()) {
      return give_up(cause);
    }
    since_ = kNever;
    return losses_ == 1 ? Result<void>() : pause(call);
  }

  Result<void> note_failed_dial(const Error& cause, Call& call) {
    if (since_ == kNever && persistence_.on_outage) {
      persistence_.on_outage(cause);
    }
    since_ = std::min(since_, BootClock::now());
    return BootClock::now() - since_ >= persistence_.patience ? give_up(cause) : pause(call);
  }

 private:
  static Failure give_up(const Error& cause) {
    const std::string text = cause.describe();
    return fail(ETIMEDOUT, fmt::format("lost the server ({}); check it and the link, then try again",
                                       text.substr(0, text.find(';'))));
  }

  Result<void> pause(Call& call) {
    for (const Instant until = BootClock::now() + delay_; BootClock::now() < until;) {
      if (call.interrupted(false)) {
        return interrupted();
      }
      std::this_thread::sleep_for(kFirstRedialDelay);
    }
    delay_ = std::min(2 * delay_, kLongestRedialDelay);
    return {};
  }

  const Persistence& persistence_;
  Instant since_ = kNever;
  Duration delay_ = kFirstRedialDelay;
  int losses_ = 0;
};

}  // namespace

Result<std::unique_ptr<Remote>> Remote::connect(net::Dial dial) {
  auto remote = std::make_unique<Remote>(std::move(dial));
  auto channel = remote->channel();
  if (!channel && channel.error().code == kDisconnected) {
    channel = remote->channel();  // The volume may have left that server just then.
  }
  HITHER_TRY(channel);
  return remote;
}

Result<proto::Outcome> Remote::run(proto::Command command, Call& call, const Persistence& persistence) {
  if (changes_something(command) && command.request_id().empty()) {
    command.set_request_id(to_hex(random_bytes(kRequestIdBytes)));
  }
  const net::Frame request = net::make_frame(proto::VERB_COMMAND, command);
  if (request.message.size() > net::kMaximumFrameSize) {
    return fail(E2BIG, "that is too much for one request; send it in parts");
  }
  HITHER_ASSIGN(const net::Frame reply, exchange(request, call, persistence));
  return net::parse<proto::Outcome>(reply);
}

Result<net::Frame> Remote::exchange(const net::Frame& request, Call& call, const Persistence& persistence) {
  Outage outage(persistence);
  while (!call.interrupted(false)) {
    const Result<std::shared_ptr<Channel>> current = channel();
    if (!current && (current.error().code == net::kRetired || current.error().code == net::kRevoked ||
                     current.error().code == EACCES)) {
      return fail(current.error());
    }
    if (!current) {
      HITHER_TRY(outage.note_failed_dial(current.error(), call));
    } else if (*current) {
      Result<net::Frame> reply = ask(**current, request, call);
      if (reply || reply.error().code != kDisconnected) {
        return reply;
      }
      discard(*current);
      HITHER_TRY(outage.note_loss(reply.error(), call));
    }
  }
  return interrupted();
}

Result<void> Remote::ping(Call& call, const Persistence& persistence) {
  HITHER_TRY(exchange(make_greet(), call, persistence));
  return {};
}

std::uint32_t Remote::compression() const {
  const std::scoped_lock lock(mutex_);
  return compression_;
}

std::uint32_t Remote::encryption() const {
  const std::scoped_lock lock(mutex_);
  return encryption_;
}

Result<std::shared_ptr<Channel>> Remote::channel() {
  std::unique_lock lock(mutex_);
  if (!dialled_.wait_for(lock, Call::kPollInterval, [this] { return !dialling_; }) || channel_) {
    return channel_;
  }
  dialling_ = true;
  lock.unlock();
  Result<std::shared_ptr<Channel>> made = dial();
  lock.lock();
  channel_ = made.value_or(nullptr);
  dialling_ = false;
  dialled_.notify_all();
  return made;
}

Result<std::shared_ptr<Channel>> Remote::dial() {
  HITHER_ASSIGN(auto connection, dial_());
  auto made = std::make_shared<Channel>(std::move(connection), Channel::Events());
  net::Frame reply{.message = made->connection().peer().greeting};
  if (reply.message.empty()) {
    HITHER_ASSIGN(reply, made->exchange(make_greet()));
  }
  HITHER_ASSIGN(const auto greeting, net::parse<proto::Greeting>(reply));
  const std::scoped_lock lock(mutex_);
  compression_ = greeting.compression();
  encryption_ = greeting.encryption();
  return made;
}

void Remote::discard(const std::shared_ptr<Channel>& lost) {
  const std::scoped_lock lock(mutex_);
  if (channel_ == lost) {
    channel_.reset();
  }
}

}  // namespace hither::client
