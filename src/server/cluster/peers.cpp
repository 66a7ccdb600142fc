#include "server/cluster/peers.h"

#include <condition_variable>
#include <mutex>
#include <thread>

#include "net/messages.h"

namespace hither::server::cluster {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstPollGap = 1ms;
constexpr Duration kLongestPollGap = 200ms;

/// A caller that is silent for this long is taken to have gone, so that it holds up no collection for ever.
constexpr Duration kCallerPatience = 60s;
constexpr std::size_t kMostCalls = 256;

Failure unreachable(const Error& cause) { return fail(EAGAIN, cause.describe()); }

}  // namespace

Result<PeerCall> PeerCall::open(const std::string& address, const net::Authority& authority,
                                net::WallTime now) {
  HITHER_ASSIGN(const net::Address parsed, net::parse_address(address));
  const auto context = net::TlsContext::for_client(authority.make_peer_identity(now),
                                                   to_hex(authority.identity().certificate.fingerprint()));
  Result<net::Line> line = net::Line::open(parsed, context, now);
  const Result<net::Frame> first = line ? line->receive() : fail(line.error());
  if (!first) {
    return unreachable(first.error());
  }
  if (first->is_failure) {
    return fail(net::failure_in(*first));
  }
  return PeerCall(*std::move(line));
}

Result<proto::PeerReply> PeerCall::ask(const proto::PeerRequest& request, const Progress& progress) {
  HITHER_ASSIGN(proto::PeerReply reply, exchange(request));
  for (Duration gap = kFirstPollGap; !reply.has_done() && !(request.has_hold() && reply.has_held());
       gap = std::min(2 * gap, kLongestPollGap)) {
    HITHER_TRY(progress(reply.progress().empty() ? "waiting for the volume's server" : reply.progress()));
    std::this_thread::sleep_for(gap);
    HITHER_ASSIGN(reply, exchange({}));
  }
  return reply;
}

Result<void> PeerCall::keep_alive() {
  if (BootClock::now() > asked_at_ + kLongestPollGap) {
    HITHER_TRY(exchange({}));
  }
  return {};
}

Result<proto::PeerReply> PeerCall::exchange(const proto::PeerRequest& request) {
  const Result<net::Frame> reply = line_.ask(net::make_frame(proto::VERB_PEER, request));
  asked_at_ = BootClock::now();
  return reply ? net::parse<proto::PeerReply>(*reply) : unreachable(reply.error());
}

struct PeerDesk::Call {
  std::mutex mutex;
  std::condition_variable changed;
  proto::PeerReply state;
  std::optional<Error> failure;
  Instant heard_at;
  bool begun = false;
  bool released = false;
  bool hung_up = false;
};

void PeerDesk::receive(const std::shared_ptr<net::Connection>& connection) {
  const auto call = std::make_shared<Call>();
  connection->start({.on_frame =
                         [weak = weak_from_this(), call, &link = *connection](const net::Frame& frame) {
                           const auto self = weak.lock();
                           if (self && !self->closed_ && frame.verb == proto::VERB_PEER) {
                             link.send(self->answer(call, frame));
                           } else {
                             link.close();
                           }
                         },
                     .on_close =
                         [call](const Error&) {
                           const std::scoped_lock lock(call->mutex);
                           call->hung_up = true;
                         }});
}

void PeerDesk::close() {
  closed_ = true;
  pool_.finish();
}

net::Frame PeerDesk::answer(const std::shared_ptr<Call>& call, const net::Frame& frame) {
  const Result<proto::PeerRequest> request = net::parse<proto::PeerRequest>(frame);
  if (!request) {
    return net::make_failure(frame, request.error());
  }
  const std::scoped_lock lock(call->mutex);
  call->heard_at = BootClock::now();
  if (request->has_release()) {
    call->released = true;
    call->changed.notify_all();
  } else if (!call->begun && calls_ >= kMostCalls) {
    call->failure = {.code = EAGAIN, .message = "the volume's server is busy; try again"};
  } else if (!std::exchange(call->begun, true)) {
    ++calls_;
    pool_.post([this, call, request = *request] {
      carry_out(*call, request);
      --calls_;
    });
  }
  return call->failure ? net::make_failure(frame, *call->failure) : net::make_reply(frame, call->state);
}

void PeerDesk::carry_out(Call& call, const proto::PeerRequest& request) {
  const Progress progress = [&](std::string_view activity) -> Result<void> {
    const std::scoped_lock lock(call.mutex);
    if (closed_ || call.hung_up || BootClock::now() > call.heard_at + kCallerPatience) {
      return fail(EAGAIN, "the call between two servers was cut short; try again");
    }
    call.state.set_progress(std::string(activity));
    return {};
  };
  const Hold hold = [&](const proto::PeerReply::Held& held, const Progress& while_held) -> Result<void> {
    std::unique_lock lock(call.mutex);
    *call.state.mutable_held() = held;
    while (!call.changed.wait_for(lock, kLongestPollGap, [&] { return call.released; })) {
      lock.unlock();
      HITHER_TRY(while_held("copying"));
      lock.lock();
    }
    return {};
  };
  const Result<void> wanted = progress("");
  Result<proto::VolumeReply> reply = wanted ? work_(request, progress, hold) : fail(wanted.error());
  const std::scoped_lock lock(call.mutex);
  if (reply) {
    *call.state.mutable_done() = *std::move(reply);
  } else {
    call.failure = reply.error();
  }
}

}  // namespace hither::server::cluster
