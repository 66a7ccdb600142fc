#include "net/quic/session.h"

#include <fmt/core.h>
#include <gnutls/crypto.h>

#include <algorithm>

#include "net/link_errors.h"
#include "net/quic/library.h"

namespace hither::net::quic {
namespace {

using namespace std::chrono_literals;

constexpr Duration kIdleLimit = 60s;
constexpr Duration kHandshakeLimit = 15s;
constexpr Duration kFirstRoundTripGuess = 100ms;
constexpr std::size_t kSpareIds = 8;
constexpr std::size_t kMostTlsBytes = 32 * kKiB;

/// For bytes that stay unacknowledged while the peer is being heard. A silence counts as kLongestLook at
/// most.
constexpr Duration kBlackHoleLimit = 5s;
constexpr Duration kShortestLook = 100ms;
constexpr Duration kLongestLook = 1s;

/// After the first probe. A peer acknowledges from user space, so a busy machine is often a little late.
constexpr Duration kStallGrace = 300ms;

Error reason_of_peer(ngtcp2_conn* connection) {
  ngtcp2_connection_close_error told{};
  ngtcp2_conn_get_connection_close_error(connection, &told);
  if (told.error_code == (NGTCP2_CRYPTO_ERROR | GNUTLS_A_BAD_CERTIFICATE)) {
    return refused_by_peer();
  }
  return told.error_code == NGTCP2_NO_ERROR
             ? closed_by_peer()
             : Error{.code = EPROTO,
                     .message = fmt::format("the peer found QUIC error {:#x}", told.error_code)};
}

void send_farewell(ngtcp2_conn* connection, UdpSocket& socket, const ngtcp2_connection_close_error& reason) {
  std::string packet(kLargestDatagram, '\0');
  ngtcp2_path_storage path;
  ngtcp2_path_storage_zero(&path);
  const ngtcp2_ssize size = ngtcp2_conn_write_connection_close(
      connection, &path.path, nullptr, writable_octets(packet), packet.size(), &reason, ticks_now());
  if (size > 0) {
    // If it is lost, a client's next packet gets a stateless reset, and a server waits for its idle limit.
    packet.resize(static_cast<std::size_t>(size));
    std::ignore = socket.send(route_of(path.path), packet, packet.size());
  }
}

}  // namespace

/// What ngtcp2 reports. A stream's user data is its Stream, which the session keeps until ngtcp2 lets go.
struct SessionEvents {
  static Session& session(void* data) { return *static_cast<Session*>(data); }

  static int established(ngtcp2_conn* /*connection*/, void* data) {
    session(data).established_ = true;
    session(data).on_established();
    std::ranges::for_each(session(data).streams_, &Stream::read_soon);
    return 0;
  }

  /// TLS has no flow control, and a client has nothing to say in it after the handshake.
  static int tls_received(ngtcp2_conn* connection, ngtcp2_crypto_level level, std::uint64_t offset,
                          const std::uint8_t* bytes, std::size_t size, void* data) {
    const bool is_late =
        level == NGTCP2_CRYPTO_LEVEL_APPLICATION || ngtcp2_conn_get_handshake_completed(connection) != 0;
    if (offset + size > kMostTlsBytes || (is_late && session(data).is_server())) {
      return NGTCP2_ERR_PROTO;
    }
    return ngtcp2_crypto_recv_crypto_data_cb(connection, level, offset, bytes, size, data);
  }

  static int opened(ngtcp2_conn* /*connection*/, std::int64_t id, void* data) {
    session(data).on_stream(id);
    return 0;
  }

  static int received(ngtcp2_conn* connection, std::uint32_t flags, std::int64_t /*id*/,
                      std::uint64_t /*offset*/, const std::uint8_t* bytes, std::size_t size, void* data,
                      void* stream_data) {
    // At once, so that a stream which is not being read holds up no other. Its own window bounds it.
    if (session(data).renews_windows_) {
      ngtcp2_conn_extend_max_offset(connection, size);
    }
    if (auto* stream = static_cast<Stream*>(stream_data)) {
      stream->note_received(bytes_at(bytes, size));
      if ((flags & NGTCP2_STREAM_DATA_FLAG_FIN) != 0) {
        stream->note_end(closed_by_peer());
      }
    }
    return 0;
  }

  static int acknowledged(ngtcp2_conn* /*connection*/, std::int64_t /*id*/, std::uint64_t /*offset*/,
                          std::uint64_t size, void* /*data*/, void* stream_data) {
    if (auto* stream = static_cast<Stream*>(stream_data)) {
      stream->note_acknowledged(size);
      stream->unanswered_for = size != 0 ? Duration::zero() : stream->unanswered_for;
    }
    return 0;
  }

  static int unblocked(ngtcp2_conn* /*connection*/, std::int64_t /*id*/, std::uint64_t /*limit*/,
                       void* /*data*/, void* stream_data) {
    if (auto* stream = static_cast<Stream*>(stream_data)) {
      stream->blocked = false;
    }
    return 0;
  }

  static int reset(ngtcp2_conn* /*connection*/, std::int64_t /*id*/, std::uint64_t /*size*/,
                   std::uint64_t /*code*/, void* /*data*/, void* stream_data) {
    if (auto* stream = static_cast<Stream*>(stream_data)) {
      stream->note_end(closed_by_peer());
    }
    return 0;
  }

  static int closed(ngtcp2_conn* /*connection*/, std::uint32_t /*flags*/, std::int64_t /*id*/,
                    std::uint64_t /*code*/, void* data, void* stream_data) {
    if (auto* stream = static_cast<Stream*>(stream_data)) {
      stream->note_end(closed_by_peer());
      stream->free_outgoing();
      std::erase(session(data).streams_, stream->shared_from_this());
      session(data).on_stream_gone();
    }
    return 0;
  }

  static void randomise(std::uint8_t* bytes, std::size_t size, const ngtcp2_rand_ctx* /*context*/) {
    HITHER_CHECK(gnutls_rnd(GNUTLS_RND_NONCE, bytes, size) == 0);
  }
};

ngtcp2_transport_params parameters_of(bool server) {
  ngtcp2_transport_params parameters;
  ngtcp2_transport_params_default(&parameters);
  parameters.max_idle_timeout = ticks(kIdleLimit);
  parameters.active_connection_id_limit = kSpareIds;
  if (server) {
    parameters.initial_max_streams_bidi = kMostStreams;
    parameters.initial_max_stream_data_bidi_remote = kFirstStreamWindow;
    parameters.initial_max_data = kFirstWindow;
  } else {
    parameters.initial_max_stream_data_bidi_local = kStreamWindow;
    parameters.initial_max_data = kWindow;
  }
  return parameters;
}

Session::Session(EventLoop& loop, bool is_server)
    : renews_windows_(!is_server),
      loop_(loop),
      is_server_(is_server),
      connection_(nullptr, ngtcp2_conn_del) {}

Session::~Session() = default;

Setup Session::make_setup() const {
  Setup setup{.parameters = parameters_of(is_server_)};
  setup.callbacks = {.recv_crypto_data = SessionEvents::tls_received,
                     .handshake_completed = SessionEvents::established,
                     .encrypt = ngtcp2_crypto_encrypt_cb,
                     .decrypt = ngtcp2_crypto_decrypt_cb,
                     .hp_mask = ngtcp2_crypto_hp_mask_cb,
                     .recv_stream_data = SessionEvents::received,
                     .acked_stream_data_offset = SessionEvents::acknowledged,
                     .stream_open = SessionEvents::opened,
                     .stream_close = SessionEvents::closed,
                     .rand = SessionEvents::randomise,
                     .update_key = ngtcp2_crypto_update_key_cb,
                     .stream_reset = SessionEvents::reset,
                     .extend_max_stream_data = SessionEvents::unblocked,
                     .delete_crypto_aead_ctx = ngtcp2_crypto_delete_crypto_aead_ctx_cb,
                     .delete_crypto_cipher_ctx = ngtcp2_crypto_delete_crypto_cipher_ctx_cb,
                     .get_path_challenge_data = ngtcp2_crypto_get_path_challenge_data_cb,
                     .version_negotiation = ngtcp2_crypto_version_negotiation_cb};
  ngtcp2_settings_default(&setup.settings);
  // The first version. The second takes a loss of 2% in one round trip for congestion, and Wi-Fi has those.
  setup.settings.cc_algo = NGTCP2_CC_ALGO_BBR;
  setup.settings.initial_ts = ticks_now();
  setup.settings.initial_rtt = ticks(kFirstRoundTripGuess);
  setup.settings.handshake_timeout = ticks(kHandshakeLimit);
  setup.settings.max_tx_udp_payload_size = kLargestDatagram;
  return setup;
}

void Session::begin(ngtcp2_conn* connection, std::shared_ptr<Credentials> credentials) {
  connection_.reset(connection);
  handshake_ = std::make_unique<Handshake>(std::move(credentials), connection);
}

void Session::wake() {
  if (!woken_.exchange(true)) {
    loop_.post([self = shared_from_this()] {
      self->woken_ = false;
      self->turn();
    });
  }
}

void Session::take(const Route& route, std::string_view datagram) {
  if (has_ended()) {
    return;
  }
  const ngtcp2_path path = path_of(route);
  ++datagrams_heard_;
  if (const int error =
          ngtcp2_conn_read_pkt(connection(), &path, nullptr, octets(datagram), datagram.size(), ticks_now());
      error != 0) {
    fail_with(error);
    return;
  }
  wake();
}

void Session::make_room(Stream& stream, std::size_t count) {
  if (!has_ended() && renews_windows_) {
    HITHER_CHECK(ngtcp2_conn_extend_max_stream_offset(connection(), stream.id, count) == 0);
    wake();
  }
}

void Session::drop(Stream& stream) {
  stream.shut = true;
  if (stream.id == Stream::kUnopened) {
    std::erase(streams_, stream.shared_from_this());
  } else if (!has_ended()) {
    HITHER_CHECK(ngtcp2_conn_shutdown_stream(connection(), stream.id, 0) == 0);
    wake();
  }
}

void Session::turn() {
  if (has_ended()) {
    return;
  }
  if (const ngtcp2_tstamp now = ticks_now(); ngtcp2_conn_get_expiry(connection()) <= now) {
    if (const int error = ngtcp2_conn_handle_expiry(connection(), now); error != 0) {
      fail_with(error);
      return;
    }
  }
  watch_for_stall();
  if (has_black_hole()) {
    end({.code = ETIMEDOUT, .message = "only small datagrams get through"});
    return;
  }
  prepare();
  if (has_ended()) {
    return;
  }
  const PacketWriter::Outcome outcome = writer_.write(connection(), streams_, socket());
  if (outcome.failure != 0) {
    fail_with(outcome.failure);
  } else if (outcome.socket_error == EMSGSIZE) {
    // ngtcp2 never lowers the size that it has found. A new session finds the new one.
    end({.code = EMSGSIZE, .message = "the path no longer carries datagrams of this size"});
  } else if (outcome.socket_error != 0) {
    on_socket_error(outcome.socket_error);
  }
  if (has_ended()) {
    return;
  }
  if (outcome.again_in == Duration::zero()) {
    wake();
    return;
  }
  const Instant now = BootClock::now();
  const ngtcp2_tstamp expiry =
      std::min(ngtcp2_conn_get_expiry(connection()),
               ticks(now.time_since_epoch() + outcome.again_in.value_or(kIdleLimit)));
  wake_at(Instant(Duration(expiry)));
}

void Session::watch_for_stall() {
  stalled_from_ = state_of(connection()).pto_count == 0
                      ? Instant::max()
                      : std::min(stalled_from_.load(), BootClock::now() + kStallGrace);
}

/// A path that has shrunk still carries acknowledgements, so the session would never stall or time out.
bool Session::has_black_hole() {
  const Instant now = BootClock::now();
  if (now < looked_at_ + kShortestLook ||
      std::exchange(heard_at_look_, datagrams_heard_) == datagrams_heard_) {
    return false;
  }
  const Duration passed = std::min(now - std::exchange(looked_at_, now), kLongestLook);
  bool found = false;
  for (const std::shared_ptr<Stream>& stream : streams_) {
    const bool waits = !stream->shut && stream->outgoing().in_flight() != 0;
    stream->unanswered_for = waits ? stream->unanswered_for + passed : Duration::zero();
    found |= stream->unanswered_for > kBlackHoleLimit;
  }
  return found;
}

void Session::wake_at(Instant when) {
  const Instant now = BootClock::now();
  if (!alarms_.add(when, now)) {
    return;
  }
  loop_.after(when - now, [weak = weak_from_this(), when] {
    if (const auto self = weak.lock()) {
      self->alarms_.note_rung(when);
      self->turn();
    }
  });
}

void Session::end(const Error& why) {
  if (!has_ended()) {
    ngtcp2_connection_close_error reason;
    ngtcp2_connection_close_error_default(&reason);
    send_farewell(connection(), socket(), reason);
    conclude(why);
  }
}

void Session::fail_with(int library_error) {
  if (library_error == NGTCP2_ERR_DRAINING) {
    conclude(reason_of_peer(connection()));
    return;
  }
  if (library_error == NGTCP2_ERR_IDLE_CLOSE || library_error == NGTCP2_ERR_HANDSHAKE_TIMEOUT) {
    conclude({.code = ETIMEDOUT});
    return;
  }
  ngtcp2_connection_close_error reason;
  ngtcp2_connection_close_error_default(&reason);
  Error why{.code = EPROTO, .message = fmt::format("QUIC failed: {}", ngtcp2_strerror(library_error))};
  if (library_error != NGTCP2_ERR_CRYPTO) {
    ngtcp2_connection_close_error_set_transport_error_liberr(&reason, library_error, nullptr, 0);
  } else if (handshake_->has_refused()) {
    ngtcp2_connection_close_error_set_transport_error_tls_alert(&reason, GNUTLS_A_BAD_CERTIFICATE, nullptr,
                                                                0);
    why = refused_here();
  } else {
    ngtcp2_connection_close_error_set_transport_error_tls_alert(
        &reason, ngtcp2_conn_get_tls_alert(connection()), nullptr, 0);
  }
  if (library_error != NGTCP2_ERR_DROP_CONN && library_error != NGTCP2_ERR_RETRY) {
    send_farewell(connection(), socket(), reason);
  }
  conclude(why);
}

void Session::conclude(const Error& why) {
  const std::shared_ptr<Session> alive = shared_from_this();
  connection_.reset();
  handshake_.reset();
  stalled_from_ = Instant::max();
  on_end();
  for (const std::shared_ptr<Stream>& stream : std::exchange(streams_, {})) {
    stream->note_end(why);
    stream->free_outgoing();
  }
}

}  // namespace hither::net::quic
