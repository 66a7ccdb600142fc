#include "net/carriers.h"

#include <fmt/core.h>

#include <algorithm>
#include <mutex>

#include "base/log.h"
#include "net/quic/client.h"
#include "net/server_notes.h"
#include "net/socket.h"

namespace hither::net {
namespace {

using namespace std::chrono_literals;

/// Two round trips of a satellite link, and within the 2 s that `auto` promises.
constexpr Duration kFallbackPatience = 1700ms;

/// If TCP takes longer than this too, it was the whole link that was down, and not UDP alone.
constexpr Duration kPromptly = 1500ms;

/// Whether the server answers on TCP, or how it refuses to.
Result<bool> answers_on_tcp(const Address& address, const TlsContext& context, WallTime now,
                            const std::stop_token& stop) {
  Result<Descriptor> socket = connect_to(address, BootClock::now() + kPromptly, stop);
  if (!socket) {
    return false;
  }
  // The kernel also accepts for a server that hangs.
  HITHER_TRY(Line::open(address, context, now, stop, *std::move(socket)));
  return true;
}

bool got_through(const Result<Line::Opened>& opened) {
  return opened || opened.error().code == EACCES || opened.error().code == EPROTO ||
         opened.error().code == ECONNRESET;
}

Failure udp_is_blocked(const Address& address) {
  return fail(
      EHOSTUNREACH,
      fmt::format("the server at {} answers on TCP but not on UDP, which QUIC needs; open UDP port {} on "
                  "the way there, or use --transport tcp or auto",
                  address.text(), address.port));
}

}  // namespace

/// The QUIC sessions that can take another stream.
class Carriers::Pool {
 public:
  explicit Pool(std::string notes_folder) : notes_(std::make_shared<ServerNotes>(std::move(notes_folder))) {}

  [[nodiscard]] ServerNotes& notes() const { return *notes_; }

  /// An error's message holds only the cause.
  Result<Line::Opened> open(const Address& address, const TlsContext& context, Instant deadline,
                            const std::stop_token& stop, const std::optional<Frame>& early) {
    HITHER_ASSIGN(std::vector<quic::Endpoint> servers, quic::endpoints_of(address));
    {
      const std::scoped_lock lock(mutex_);
      if (const auto last = std::ranges::find(servers, last_reached_); last != servers.end()) {
        std::iter_swap(servers.begin(), last);
      }
    }
    quic::Resumption resumption = notes_->resumption(address, context);
    Result<Line::Opened> opened = fail(EHOSTUNREACH);
    for (const quic::Endpoint& server : servers) {
      // An address that swallows packets must leave time for the others.
      const Instant now = BootClock::now();
      const Instant until = &server == &servers.back() ? deadline : now + (deadline - now) / 3;
      const Wish wish{
          .address = address, .server = server, .context = context, .resumption = resumption, .early = early};
      opened = attempt(wish, until, stop);
      // GnuTLS fails the handshake for a ticket that is too old, or that is from the future by our calendar.
      const bool blames_ticket = !opened && opened.error().code == EPROTO && !resumption.ticket.empty();
      if (blames_ticket) {
        resumption.ticket.clear();
        notes_->note_resumption(address, context, resumption);
      }
      // A session that was shared may have been with a server that has since restarted.
      if (blames_ticket || (!opened && opened.error().code == ECONNRESET)) {
        opened = attempt(wish, until, stop);
      }
      if (opened) {
        break;
      }
    }
    return opened;
  }

 private:
  struct Wish {
    const Address& address;
    const quic::Endpoint& server;
    const TlsContext& context;
    const quic::Resumption& resumption;
    const std::optional<Frame>& early;
  };

  struct Entry {
    quic::Endpoint server;
    TlsContext context;
    std::weak_ptr<quic::Client> session;
  };

  Result<Line::Opened> attempt(const Wish& wish, Instant deadline, const std::stop_token& stop) {
    HITHER_ASSIGN(Line::Opened opened, open_stream(wish));
    HITHER_ASSIGN(const quic::Proof proof, opened.stream->await_server(deadline, stop));
    opened.certificate = proof.certificate;
    opened.authority = proof.authority;
    const std::scoped_lock lock(mutex_);
    last_reached_ = wish.server;
    return opened;
  }

  Result<Line::Opened> open_stream(const Wish& wish) {
    const std::scoped_lock lock(mutex_);
    std::erase_if(entries_, [](const Entry& entry) { return entry.session.expired(); });
    for (const Entry& entry : entries_) {
      const std::shared_ptr<quic::Client> session = entry.session.lock();
      if (session && entry.server == wish.server && entry.context.handle() == wish.context.handle()) {
        if (std::shared_ptr<quic::Stream> stream = session->open(std::nullopt)) {
          return Line::Opened{.stream = std::move(stream)};
        }
      }
    }
    const auto keep = [notes = notes_, address = wish.address, context = wish.context](
                          const quic::Resumption& next) { notes->note_resumption(address, context, next); };
    const auto session =
        quic::Client::start(wish.server, quic::make_credentials(wish.context), wish.resumption, keep);
    if (!session) {
      // A firewall's EACCES is no refusal by the server.
      return fail(session.error().code == EACCES ? EHOSTUNREACH : session.error().code);
    }
    entries_.push_back({.server = wish.server, .context = wish.context, .session = *session});
    const bool goes_early = wish.early && !wish.resumption.ticket.empty();
    return Line::Opened{.stream = (*session)->open(goes_early ? wish.early : std::nullopt),
                        .has_asked = goes_early};
  }

  const std::shared_ptr<ServerNotes> notes_;
  std::mutex mutex_;
  std::vector<Entry> entries_;
  quic::Endpoint last_reached_;
};

Carriers::Carriers(Transport transport, std::string notes_folder)
    : transport_(transport), pool_(std::make_unique<Pool>(std::move(notes_folder))) {}

Carriers::~Carriers() { pool_->notes().save(); }

Result<Line> Carriers::open(const Address& address, const TlsContext& context, WallTime now,
                            const std::stop_token& stop, const std::optional<Frame>& early) {
  HITHER_CHECK(!early || quic::changes_nothing(*early));
  // QUIC cannot go on in the clear.
  if (transport_ == Transport::kTcp || context.use() == TlsUse::kDropped) {
    return Line::open(address, context, now, stop);
  }
  Result<Line> line = transport_ == Transport::kQuic ? open_quic(address, context, now, stop, early)
                                                     : open_either(address, context, now, stop, early);
  pool_->notes().save();
  return line;
}

Result<Line> Carriers::open_quic(const Address& address, const TlsContext& context, WallTime now,
                                 const std::stop_token& stop, const std::optional<Frame>& early) {
  Result<Line::Opened> opened =
      pool_->open(address, context, BootClock::now() + Line::kPatience, stop, early);
  if (!got_through(opened) && !stop.stop_requested()) {
    HITHER_ASSIGN(const bool is_up, answers_on_tcp(address, context, now, stop));
    if (is_up) {
      // The server or the link may have come back just now.
      opened = pool_->open(address, context, BootClock::now() + kFallbackPatience, stop, early);
    }
    if (is_up && !got_through(opened)) {
      return udp_is_blocked(address);
    }
  }
  return Line::over_quic(address, std::move(opened), now, stop);
}

Result<Line> Carriers::open_either(const Address& address, const TlsContext& context, WallTime now,
                                   const std::stop_token& stop, const std::optional<Frame>& early) {
  if (pool_->notes().blocks_udp(address, now)) {
    return Line::open(address, context, now, stop);
  }
  if (Result<Descriptor> near =
          transport_ == Transport::kUsual ? connect_if_near(address) : fail(ETIMEDOUT)) {
    return Line::open(address, context, now, stop, *std::move(near));
  }
  Result<Line::Opened> opened =
      pool_->open(address, context, BootClock::now() + kFallbackPatience, stop, early);
  if (opened || stop.stop_requested()) {
    return Line::over_quic(address, std::move(opened), now, stop);
  }
  const Instant began = BootClock::now();
  Result<Line> line = Line::open(address, context, now, stop);
  if (line && BootClock::now() < began + kPromptly) {
    log::debug("QUIC does not reach {} ({}), so TCP is used", address.text(), opened.error().describe());
    pool_->notes().note_blocked_udp(address, now);
  }
  return line;
}

}  // namespace hither::net
