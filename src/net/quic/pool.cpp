#include "net/quic/pool.h"

#include <algorithm>

#include "net/link_errors.h"

namespace hither::net::quic {
namespace {

class StreamOpening final : public Opening {
 public:
  explicit StreamOpening(std::shared_ptr<Stream> stream) : stream_(std::move(stream)) {}

  Result<void> send(Frame frame, Instant /*deadline*/, const std::stop_token& /*stop*/) override {
    stream_->send(std::move(frame));
    return {};
  }

  Result<Frame> receive(Instant deadline, const std::stop_token& stop) override {
    return stream_->receive(deadline, stop);
  }

  std::shared_ptr<Connection> into_connection(Peer peer) override {
    peer.carrier = "quic";
    stream_->set_peer(std::move(peer));
    return std::move(stream_);
  }

 private:
  std::shared_ptr<Stream> stream_;
};

}  // namespace

bool Pool::has_session(const Wish& wish) {
  const std::scoped_lock lock(mutex_);
  return std::ranges::any_of(
      wish.servers, [&](const Endpoint& server) { return find_session(server, wish.context) != nullptr; });
}

Result<Opened> Pool::open(const Wish& wish, Instant deadline, const std::stop_token& stop) {
  std::vector<Endpoint> servers = wish.servers;
  {
    const std::scoped_lock lock(mutex_);
    if (const auto last = std::ranges::find(servers, last_reached_); last != servers.end()) {
      std::iter_swap(servers.begin(), last);
    }
  }
  Resumption resumption = notes_->resumption(wish.address, wish.context);
  Result<Opened> opened = fail(EHOSTUNREACH);
  for (const Endpoint& server : servers) {
    // An address that swallows packets must leave time for the others.
    const Instant now = BootClock::now();
    const Instant until = &server == &servers.back() ? deadline : now + (deadline - now) / 3;
    opened = attempt(wish, server, resumption, until, stop);
    // GnuTLS fails the handshake for a ticket that is too old, or that is from the future by our calendar.
    const bool blames_ticket = !opened && opened.error().code == EPROTO && !resumption.ticket.empty();
    if (blames_ticket) {
      resumption.ticket.clear();
      notes_->note_resumption(wish.address, wish.context, resumption);
    }
    // A session that was shared may have been with a server that has since restarted.
    if (blames_ticket || (!opened && opened.error().code == ECONNRESET)) {
      opened = attempt(wish, server, resumption, until, stop);
    }
    if (opened) {
      break;
    }
  }
  return opened;
}

Result<Opened> Pool::attempt(const Wish& wish, const Endpoint& server, const Resumption& resumption,
                             Instant deadline, const std::stop_token& stop) {
  HITHER_ASSIGN(const Started started, start_stream(wish, server, resumption));
  HITHER_ASSIGN(const Proof proof, started.stream->await_server(deadline, stop));
  const std::scoped_lock lock(mutex_);
  last_reached_ = server;
  return Opened{.opening = std::make_unique<StreamOpening>(started.stream),
                .certificate = proof.certificate,
                .authority = proof.authority,
                .has_asked = started.has_asked};
}

Result<Pool::Started> Pool::start_stream(const Wish& wish, const Endpoint& server,
                                         const Resumption& resumption) {
  const std::scoped_lock lock(mutex_);
  if (const std::shared_ptr<Client> shared = find_session(server, wish.context)) {
    if (std::shared_ptr<Stream> stream = shared->open(std::nullopt)) {
      return Started{.stream = std::move(stream)};
    }
  }
  const auto keep = [notes = notes_, address = wish.address, context = wish.context](const Resumption& next) {
    notes->note_resumption(address, context, next);
  };
  const auto session = Client::start(server, make_credentials(wish.context), resumption, keep);
  if (!session) {
    return fail(unreachable(session.error()));
  }
  entries_.push_back({.server = server, .context = wish.context, .session = *session});
  const bool goes_early = wish.early && !resumption.ticket.empty();
  return Started{.stream = (*session)->open(goes_early ? wish.early : std::nullopt), .has_asked = goes_early};
}

std::shared_ptr<Client> Pool::find_session(const Endpoint& server, const TlsContext& context) {
  std::erase_if(entries_, [](const Entry& entry) { return entry.session.expired(); });
  for (const Entry& entry : entries_) {
    if (std::shared_ptr<Client> session = entry.session.lock(); session && entry.server == server &&
                                                                entry.context.handle() == context.handle() &&
                                                                session->has_room()) {
      return session;
    }
  }
  return nullptr;
}

}  // namespace hither::net::quic
