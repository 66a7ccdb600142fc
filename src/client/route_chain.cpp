#include "client/route_chain.h"

#include <algorithm>

#include "net/messages.h"

namespace hither::client {
namespace {

constexpr std::uint64_t kMostDistrusted = 4096;

/// A reply that was put together here is told from the server's by having no request id.
net::Frame make_reply(std::vector<std::string> frames) {
  proto::GotChunks got;
  std::string payload;
  for (std::string& run : frames) {
    got.add_lengths(static_cast<std::uint32_t>(run.size()));
    payload = payload.empty() ? std::move(run) : std::move(payload) + run;
  }
  return net::make_reply(net::make_frame(proto::VERB_GET_CHUNKS), got, std::move(payload));
}

}  // namespace

struct RouteChain::Read {
  proto::GetChunks request;
  std::size_t weight = 0;
  Channel::OnReply on_reply;
  std::vector<std::string> frames;  ///< For each run. Empty while it is wanted.
};

RouteChain::RouteChain(const std::vector<MakeRoute>& routes, AskServer ask_server)
    : ask_server_(std::move(ask_server)) {
  for (const MakeRoute& make : routes) {
    routes_.push_back(make(ask_server_));
  }
}

bool RouteChain::is_open() const { return first_open(0) < routes_.size(); }

std::size_t RouteChain::first_open(std::size_t from) const {
  while (from < routes_.size() && (stopped_ || !routes_[from]->is_open())) {
    ++from;
  }
  return from;
}

void RouteChain::get(net::Frame request, std::size_t weight, Channel::OnReply on_reply) {
  const auto read = std::make_shared<Read>();
  if (!read->request.ParseFromString(request.message)) {
    ask_server_(std::move(request), weight, std::move(on_reply));
    return;
  }
  read->weight = weight;
  read->on_reply = std::move(on_reply);
  read->frames.resize(static_cast<std::size_t>(read->request.runs_size()));
  advance(read, 0);
}

void RouteChain::advance(const std::shared_ptr<Read>& read, std::size_t first_route) {
  std::vector<chunk::FrameRun> runs;
  std::vector<std::size_t> places;
  for (std::size_t place = 0; const proto::FrameRun& run : read->request.runs()) {
    const auto digest = chunk::Digest::from_bytes(run.digest());
    if (read->frames[place].empty() && digest && !is_distrusted(*digest)) {
      runs.push_back({*digest, run.plain_length(), run.first(), run.count()});
      places.push_back(place);
    }
    ++place;
  }
  const std::size_t route = first_open(first_route);
  if (runs.empty() || route == routes_.size()) {
    ask_for_rest(read);
    return;
  }
  routes_[route]->get(std::move(runs), [this, read, route, places](std::vector<std::string> frames) {
    for (std::size_t index = 0; index < std::min(frames.size(), places.size()); ++index) {
      read->frames[places[index]] = std::move(frames[index]);
    }
    advance(read, route + 1);
  });
}

void RouteChain::ask_for_rest(const std::shared_ptr<Read>& read) {
  proto::GetChunks rest;
  for (std::size_t place = 0; const proto::FrameRun& run : read->request.runs()) {
    if (read->frames[place++].empty()) {
      *rest.add_runs() = run;
    }
  }
  if (rest.runs_size() == read->request.runs_size()) {
    ask_server_(net::make_frame(proto::VERB_GET_CHUNKS, rest), read->weight, std::move(read->on_reply));
    return;
  }
  if (rest.runs().empty()) {
    read->on_reply(make_reply(std::move(read->frames)));
    return;
  }
  const auto fill_in = [read](const Result<net::Frame>& reply) {
    const auto got = reply ? net::parse<proto::GotChunks>(*reply) : fail(reply.error());
    if (!got) {
      read->on_reply(fail(got.error()));
      return;
    }
    std::string_view payload = reply->payload;
    for (int next = 0; std::string & frames : read->frames) {
      if (frames.empty() && next < got->lengths_size()) {
        frames = payload.substr(0, got->lengths(next++));
        payload.remove_prefix(frames.size());
      }
    }
    read->on_reply(make_reply(std::move(read->frames)));
  };
  ask_server_(net::make_frame(proto::VERB_GET_CHUNKS, rest), read->weight, fill_in);
}

void RouteChain::put(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
                     ChunkRoute::OnStored done, std::size_t first_route) {
  const std::size_t route = first_open(first_route);
  if (route == routes_.size()) {
    done(false);
    return;
  }
  auto pass_on = [this, chunks, payload, route, done = std::move(done)](bool stored) {
    if (stored) {
      done(true);
    } else {
      put(chunks, payload, done, route + 1);
    }
  };
  routes_[route]->put(chunks, std::move(payload), std::move(pass_on));
}

bool RouteChain::distrust(const net::Frame& reply, const chunk::Digest& digest) {
  if (reply.request_id != 0 || routes_.empty()) {
    return false;
  }
  {
    const std::scoped_lock lock(mutex_);
    distrusted_.put(digest, true, 1);
    distrusted_.trim(kMostDistrusted);
  }
  for (const auto& route : routes_) {
    route->distrust(digest);
  }
  return true;
}

bool RouteChain::is_distrusted(const chunk::Digest& digest) {
  const std::scoped_lock lock(mutex_);
  return distrusted_.contains(digest);
}

void RouteChain::stop() {
  if (!stopped_.exchange(true)) {
    for (const auto& route : routes_) {
      route->stop();
    }
  }
}

}  // namespace hither::client
