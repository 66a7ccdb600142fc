#include "proxy/reception.h"

#include <algorithm>

#include "base/log.h"
#include "chunk/cutter.h"
#include "net/messages.h"
#include "proto/enrolment.pb.h"

namespace hither::proxy {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kMostInHandOfConnection = 32 * kMiB;
constexpr std::size_t kMostInHand = 256 * kMiB;
constexpr std::size_t kRequestCost = 4 * kKiB;
constexpr std::size_t kFrameCost = chunk::kLargestStoredFrame - chunk::kFrameSize;
constexpr std::size_t kMostConnections = 4096;
constexpr std::ptrdiff_t kMostConnectionsOfClient = 256;

/// Requests are parsed on a network thread.
constexpr std::size_t kLongestMessage = 1 * kMiB;
constexpr std::size_t kLargestRead = net::kMaximumFrameSize - kMiB;
constexpr int kMostForgotten = 16;

constexpr Duration kPulseGap = 200ms;
constexpr Duration kTimeToReadRefusal = 2s;

Result<chunk::FrameRun> read_run(const proto::FrameRun& asked) {
  const auto digest = chunk::Digest::from_bytes(asked.digest());
  if (!digest || asked.plain_length() > chunk::kMaximumSize || asked.count() == 0 ||
      std::uint64_t{asked.first()} + asked.count() > chunk::frame_count(asked.plain_length())) {
    return fail(EPROTO, "a request asks for frames that no chunk has");
  }
  return chunk::FrameRun{.digest = *digest,
                         .plain_length = asked.plain_length(),
                         .first = asked.first(),
                         .count = asked.count()};
}

}  // namespace

Reception::Reception(FindOrigin find_origin)
    : find_origin_(std::move(find_origin)),
      pulse_([this](const std::stop_token& stop) { keep_pulse(stop); }) {}

void Reception::receive(const net::Arrival& arrival) {
  const auto visit = std::make_shared<Visit>();
  visit->connection = arrival.connection;
  if (const Result<void> assigned = assign(arrival, *visit)) {
    admit(*visit);
  } else {
    turn_away(*visit, assigned.error());
  }
  {
    const std::scoped_lock lock(mutex_);
    visits_.push_back(visit);
  }
  const auto on_frame = [this, visit](net::Frame request) {
    if (!visit->admitted || visit->is_revoked() || request.is_reply || request.is_failure ||
        request.message.size() > kLongestMessage) {
      visit->connection->close();
    } else if (const Result<void> served = serve(visit, request); !served) {
      visit->connection->send(net::make_failure(request, served.error()));
    }
  };
  const auto on_close = [this, visit](const Error&) {
    const std::scoped_lock lock(mutex_);
    visits_.remove(visit);
    changed_.notify_all();
  };
  arrival.connection->start({.on_frame = on_frame, .on_close = on_close});
}

/// Goes by the certificate alone. The name that the peer asked for only chose which of ours it saw.
Result<void> Reception::assign(const net::Arrival& arrival, Visit& visit) {
  const net::Peer& peer = arrival.connection->peer();
  if (!arrival.authority || arrival.standing >= net::Standing::kExpired || peer.is_server ||
      !peer.proxy_group.empty()) {
    return fail(EACCES,
                "a proxy serves only clients with a current certificate; join or renew at the server");
  }
  const Origin* origin =
      find_origin_(net::TlsContext::proxy_name(to_hex(arrival.authority->fingerprint()), peer.volume));
  const std::optional<Origin::Service> service = origin != nullptr ? origin->service() : std::nullopt;
  if (!service) {
    return fail(EACCES, "this proxy does not serve the client's volume; give it an invitation with --join");
  }
  const std::scoped_lock lock(mutex_);
  const auto is_own = [&](const SharedVisit& other) {
    return other->connection->peer().client == peer.client;
  };
  if (visits_.size() >= kMostConnections ||
      std::ranges::count_if(visits_, is_own) >= kMostConnectionsOfClient) {
    return fail(EUSERS, "this proxy has too many connections; add another to its group");
  }
  visit.supply = service->supply;
  visit.origin = origin;
  visit.may_upload = !peer.read_only && !origin->holder().read_only;
  return {};
}

/// Gives no answer while the server has yet to say whom it has revoked.
void Reception::admit(Visit& visit) {
  if (!visit.origin->is_offered()) {
    return;
  }
  if (visit.is_revoked()) {
    turn_away(visit,
              {.code = net::kRevoked,
               .message = "this client has been revoked; ask the server's operator for a new invitation"});
    return;
  }
  visit.admitted = true;
  visit.connection->send(net::make_frame(proto::VERB_UNKNOWN, proto::Admission()));
}

void Reception::turn_away(Visit& visit, const Error& reason) {
  log::warn("refused {}: {}", visit.connection->peer().address, reason.describe());
  visit.refused_at = BootClock::now();
  visit.connection->send(net::make_failure({}, reason));
}

Result<void> Reception::serve(const SharedVisit& visit, net::Frame& request) {
  switch (request.verb) {
    case proto::VERB_GREET:
      visit->connection->send(net::make_reply(request));
      return {};
    case proto::VERB_GET_CHUNKS:
      return get(visit, request);
    case proto::VERB_PUT_CHUNKS:
      return put(visit, request);
    case proto::VERB_REPORT_DAMAGE:
      return forget(visit, request);
    default:
      return fail(ENOSYS, "this is a proxy, which only moves chunks; ask the volume's server");
  }
}

Result<void> Reception::get(const SharedVisit& visit, const net::Frame& request) {
  HITHER_ASSIGN(const auto message, net::parse<proto::GetChunks>(request));
  std::vector<chunk::FrameRun> runs;
  std::size_t cost = kRequestCost;
  for (const proto::FrameRun& asked : message.runs()) {
    HITHER_ASSIGN(const chunk::FrameRun run, read_run(asked));
    cost += std::min(run.count * chunk::kFrameSize, run.plain_length) + (run.count * kFrameCost);
    runs.push_back(run);
  }
  if (cost > kLargestRead) {
    return fail(EPROTO, "a request asks for more than a frame can hold");
  }
  visit->supply->get(std::move(runs), [visit, asked = net::make_reply(request),
                                       held = take_in_hand(visit, "get_chunks", cost)](
                                          const proto::GotChunks& got, std::string payload) {
    visit->connection->send(net::make_reply(asked, got, std::move(payload)));
  });
  return {};
}

Result<void> Reception::put(const SharedVisit& visit, net::Frame& request) {
  if (!visit->may_upload) {
    return fail(EROFS, "this client or this proxy may only read");
  }
  HITHER_ASSIGN(const auto message, net::parse<proto::PutChunks>(request));
  const std::size_t cost = kRequestCost + request.message.size() + request.payload.size();
  visit->supply->put(
      message, std::move(request.payload), visit->connection->peer().client,
      [visit, asked = net::make_reply(request),
       held = take_in_hand(visit, "put_chunks", cost)](const Result<proto::ChunksPut>& put) {
        visit->connection->send(put ? net::make_reply(asked, *put) : net::make_failure(asked, put.error()));
      });
  return {};
}

Result<void> Reception::forget(const SharedVisit& visit, const net::Frame& request) {
  HITHER_ASSIGN(auto digests, net::parse<proto::Digests>(request));
  if (digests.digests_size() > kMostForgotten) {
    return fail(EPROTO, "a report names too many chunks");
  }
  visit->supply->forget(std::move(digests),
                        [visit, reply = net::make_reply(request),
                         held = take_in_hand(visit, "report_damage", kRequestCost + request.message.size())] {
                          if (reply.request_id != 0) {
                            visit->connection->send(reply);
                          }
                        });
  return {};
}

std::shared_ptr<void> Reception::take_in_hand(const SharedVisit& visit, std::string_view operation,
                                              std::size_t cost) {
  const auto release = [this, visit, cost, &time = request_time_[operation],
                        began = BootClock::now()](void*) {
    time.observe(BootClock::now() - began);
    const std::scoped_lock lock(mutex_);
    const bool was_full = in_hand_ > kMostInHand;
    in_hand_ -= cost;
    visit->in_hand -= cost;
    regulate(*visit);
    if (was_full && in_hand_ <= kMostInHand) {
      std::ranges::for_each(visits_, [this](const SharedVisit& other) { regulate(*other); });
    }
  };
  const std::scoped_lock lock(mutex_);
  in_hand_ += cost;
  visit->in_hand += cost;
  regulate(*visit);
  return {nullptr, release};
}

void Reception::regulate(Visit& visit) const {
  const bool pause = visit.in_hand > kMostInHandOfConnection || in_hand_ > kMostInHand;
  if (std::exchange(visit.paused, pause) != pause) {
    visit.connection->set_paused(pause);
  }
}

void Reception::keep_pulse(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, stop, kPulseGap, [&] { return stop.stop_requested(); })) {
    const Instant now = BootClock::now();
    for (const SharedVisit& visit : visits_) {
      tend(*visit, now);
    }
  }
}

void Reception::tend(Visit& visit, Instant now) {
  net::Connection& connection = *visit.connection;
  if (visit.refused_at) {
    if (now > *visit.refused_at + kTimeToReadRefusal) {
      connection.close();
    }
  } else if (visit.supply->is_stopped() || (visit.admitted && visit.is_revoked())) {
    connection.close();
  } else if (!visit.admitted) {
    admit(visit);
  } else if (visit.in_hand != 0 || visit.paused || now < connection.last_heard() + 2 * kPulseGap) {
    // A client that is waiting hears from a live proxy all the time, so it can soon tell a frozen one from a
    // slow origin.
    connection.send(net::make_frame(proto::VERB_HEARTBEAT));
  }
}

void Reception::write_metrics(metrics::Page& page) {
  page.histograms("proxy_request_seconds", "From a request's arrival until its work is done.", "operation",
                  request_time_);
  const std::scoped_lock lock(mutex_);
  page.gauge("proxy_connections", "Connections of clients.", visits_.size());
}

void Reception::close() {
  std::unique_lock lock(mutex_);
  for (const SharedVisit& visit : visits_) {
    visit->connection->close();
  }
  changed_.wait(lock, [this] { return visits_.empty(); });
}

}  // namespace hither::proxy
