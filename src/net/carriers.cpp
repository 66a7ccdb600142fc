#include "net/carriers.h"

#include <fmt/core.h>

#include "base/log.h"
#include "net/quic/pool.h"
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

bool got_through(const Result<Opened>& opened) {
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

/// One call of open(), whose host has been looked up.
struct Carriers::Attempt {
  const Candidates& candidates;
  quic::Pool::Wish wish;
  WallTime now;
  const std::stop_token& stop;
};

Carriers::Carriers(Transport transport, std::string notes_folder)
    : transport_(transport),
      notes_(std::make_shared<ServerNotes>(std::move(notes_folder))),
      pool_(std::make_unique<quic::Pool>(notes_)) {}

Carriers::~Carriers() { notes_->save(); }

Result<Line> Carriers::open(const Address& address, const TlsContext& context, WallTime now,
                            const std::stop_token& stop, const std::optional<Frame>& early) {
  HITHER_CHECK(!early || quic::changes_nothing(*early));
  // QUIC cannot go on in the clear.
  if (transport_ == Transport::kTcp || context.use() == TlsUse::kDropped ||
      (transport_ != Transport::kQuic && notes_->blocks_udp(address, now))) {
    return Line::open(address, context, now, stop);
  }
  const Result<Candidates> candidates = resolve(address);
  if (!candidates) {
    return Line::over(address, fail(candidates.error()), now, stop);
  }
  const Attempt attempt{.candidates = *candidates,
                        .wish = {.address = address,
                                 .servers = quic::endpoints_of(*candidates),
                                 .context = context,
                                 .early = early},
                        .now = now,
                        .stop = stop};
  Result<Line> line = transport_ == Transport::kQuic ? open_quic(attempt) : open_either(attempt);
  notes_->save();
  return line;
}

Result<Line> Carriers::open_quic(const Attempt& attempt) {
  const auto& [candidates, wish, now, stop] = attempt;
  Result<Opened> opened = pool_->open(wish, BootClock::now() + Line::kPatience, stop);
  if (!got_through(opened) && !stop.stop_requested()) {
    HITHER_ASSIGN(const bool is_up, answers_on_tcp(wish.address, wish.context, now, stop));
    if (is_up) {
      // The server or the link may have come back just now.
      opened = pool_->open(wish, BootClock::now() + kFallbackPatience, stop);
    }
    if (is_up && !got_through(opened)) {
      return udp_is_blocked(wish.address);
    }
  }
  return Line::over(wish.address, std::move(opened), now, stop);
}

Result<Line> Carriers::open_either(const Attempt& attempt) {
  const auto& [candidates, wish, now, stop] = attempt;
  if (transport_ == Transport::kUsual && !pool_->has_session(wish)) {
    if (Result<Descriptor> near = connect_if_near(candidates)) {
      return Line::open(wish.address, wish.context, now, stop, *std::move(near));
    }
  }
  Result<Opened> opened = pool_->open(wish, BootClock::now() + kFallbackPatience, stop);
  if (opened || stop.stop_requested()) {
    return Line::over(wish.address, std::move(opened), now, stop);
  }
  const Instant began = BootClock::now();
  Result<Line> line = Line::open(wish.address, wish.context, now, stop);
  if (line && BootClock::now() < began + kPromptly) {
    log::debug("QUIC does not reach {} ({}), so TCP is used", wish.address.text(), opened.error().describe());
    notes_->note_blocked_udp(wish.address, now);
  }
  return line;
}

}  // namespace hither::net
