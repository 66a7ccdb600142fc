#include "net/quic/handshake.h"

#include <gnutls/gnutls.h>
#include <ngtcp2/ngtcp2_crypto.h>
#include <ngtcp2/ngtcp2_crypto_gnutls.h>

#include <limits>
#include <span>
#include <vector>

namespace hither::net::quic {
namespace {

constexpr std::string_view kProtocol = "hither";
constexpr const char* kPriorities =
    "%DISABLE_TLS13_COMPAT_MODE:NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM:+CHACHA20-POLY1305:"
    "+AES-256-GCM:-GROUP-ALL:+GROUP-X25519";
constexpr std::chrono::hours kTicketLifetime{24};
constexpr std::size_t kTicketKeySize = 64;

gnutls_datum_t datum_of(std::string_view bytes) {
  return {.data = reinterpret_cast<unsigned char*>(const_cast<char*>(bytes.data())),
          .size = static_cast<unsigned>(bytes.size())};
}

std::string_view bytes_of(const gnutls_datum_t& datum) {
  return {reinterpret_cast<const char*>(datum.data), datum.size};
}

/// Fails for a list of pre-shared keys with more than one in it.
int check_extension(void* /*context*/, unsigned kind, const unsigned char* data, unsigned size) {
  constexpr unsigned kPreSharedKey = 41;
  constexpr std::size_t kAroundIdentity = 6;  // Its length, and its age.
  const std::string_view bytes(reinterpret_cast<const char*>(data), size);
  const bool is_sound = kind != kPreSharedKey ||
                        (size >= 4 && read_big_endian<std::uint16_t>(bytes) ==
                                          read_big_endian<std::uint16_t>(bytes.substr(2)) + kAroundIdentity);
  return is_sound ? 0 : GNUTLS_E_RECEIVED_ILLEGAL_PARAMETER;
}

}  // namespace

class Credentials {
 public:
  explicit Credentials(TlsContext context) : context_(std::move(context)) {
    HITHER_CHECK(gnutls_certificate_allocate_credentials(&certificates_) == 0);
    if (const std::optional<Identity>& identity = context_.identity()) {
      const std::string chain =
          identity->certificate.pem() + (context_.authority() ? context_.authority()->pem() : "");
      const std::string key = identity->key.pem();
      const gnutls_datum_t chain_datum = datum_of(chain);
      const gnutls_datum_t key_datum = datum_of(key);
      HITHER_CHECK(gnutls_certificate_set_x509_key_mem(certificates_, &chain_datum, &key_datum,
                                                       GNUTLS_X509_FMT_PEM) >= 0);
    }
    if (is_server()) {
      // Early requests change nothing, so a replay is harmless and no record of them is kept.
      HITHER_CHECK(gnutls_anti_replay_init(&replays_) == 0);
      gnutls_anti_replay_set_window(replays_, std::numeric_limits<unsigned>::max());
      gnutls_anti_replay_set_add_function(
          replays_, [](void*, time_t, const gnutls_datum_t*, const gnutls_datum_t*) { return 0; });
    }
  }
  Credentials(const Credentials&) = delete;
  Credentials& operator=(const Credentials&) = delete;

  ~Credentials() {
    gnutls_anti_replay_deinit(replays_);
    gnutls_certificate_free_credentials(certificates_);
  }

  void apply_to(gnutls_session_t session) const {
    const gnutls_datum_t protocol = datum_of(kProtocol);
    HITHER_CHECK(gnutls_priority_set_direct(session, kPriorities, nullptr) == 0 &&
                 gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_) == 0 &&
                 gnutls_alpn_set_protocols(session, &protocol, 1, GNUTLS_ALPN_MANDATORY) == 0);
    // A handshake has its own limit, on a clock that does not jump.
    gnutls_handshake_set_timeout(session, 0);
    if (!is_server()) {
      HITHER_CHECK(ngtcp2_crypto_gnutls_configure_client_session(session) == 0);
      return;
    }
    const gnutls_datum_t key = datum_of(ticket_key_);
    gnutls_db_set_cache_expiration(session, static_cast<int>(std::chrono::seconds(kTicketLifetime).count()));
    HITHER_CHECK(ngtcp2_crypto_gnutls_configure_server_session(session) == 0 &&
                 gnutls_session_ticket_enable_server(session, &key) == 0 &&
                 gnutls_record_set_max_early_data_size(session, std::numeric_limits<std::uint32_t>::max()) ==
                     0);
    gnutls_anti_replay_enable(session, replays_);
    gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUEST);
  }

  [[nodiscard]] bool is_server() const { return context_.is_server(); }
  [[nodiscard]] const TlsContext& context() const { return context_; }

 private:
  const TlsContext context_;
  const std::string ticket_key_ = random_bytes(kTicketKeySize);
  gnutls_certificate_credentials_t certificates_ = nullptr;
  gnutls_anti_replay_t replays_ = nullptr;
};

std::shared_ptr<Credentials> make_credentials(TlsContext context) {
  return std::make_shared<Credentials>(std::move(context));
}

struct Handshake::State {
  std::shared_ptr<Credentials> credentials;
  ngtcp2_conn* connection = nullptr;
  gnutls_session_t session = nullptr;
  ngtcp2_crypto_conn_ref reference{};
  std::optional<Proof> proof;
  std::string ticket;
  bool refused = false;
  bool heard_hello = false;
  bool heard_signature = false;

  static State& of(gnutls_session_t session) {
    return *static_cast<State*>(
        static_cast<ngtcp2_crypto_conn_ref*>(gnutls_session_get_ptr(session))->user_data);
  }

  /// GnuTLS reports the certificates of any ticket that it has opened, even of one that it then turned down,
  /// and tickets travel in the clear. So they count only if the peer has signed, or has resumed with the one
  /// ticket that it showed.
  void judge() {
    unsigned count = 0;
    const bool is_proven = heard_signature || gnutls_session_is_resumed(session) != 0;
    const gnutls_datum_t* shown = is_proven ? gnutls_certificate_get_peers(session, &count) : nullptr;
    std::vector<std::string_view> chain;
    for (const gnutls_datum_t& one : std::span(shown, shown != nullptr ? count : 0)) {
      chain.push_back(bytes_of(one));
    }
    if (const auto trusted = credentials->context().vouch_for(chain)) {
      proof = {.certificate = trusted->first, .authority = trusted->second};
    }
    refused = !proof && !(chain.empty() && credentials->is_server());
  }

  static int verify(gnutls_session_t session) {
    State& state = of(session);
    state.judge();
    return state.refused ? GNUTLS_E_CERTIFICATE_ERROR : 0;
  }

  static int watch(gnutls_session_t session, unsigned type, unsigned when, unsigned incoming,
                   const gnutls_datum_t* message) {
    if (incoming == 0) {
      return 0;
    }
    return when == GNUTLS_HOOK_PRE ? of(session).check(type, message) : of(session).note(type);
  }

  int check(unsigned type, const gnutls_datum_t* message) {
    // QUIC changes keys in its own way, and ngtcp2 aborts if TLS does. Our one group never needs a second
    // hello.
    if (type == GNUTLS_HANDSHAKE_KEY_UPDATE ||
        (type == GNUTLS_HANDSHAKE_CLIENT_HELLO && std::exchange(heard_hello, true))) {
      return GNUTLS_E_UNEXPECTED_HANDSHAKE_PACKET;
    }
    return type == GNUTLS_HANDSHAKE_CLIENT_HELLO
               ? gnutls_ext_raw_parse(nullptr, check_extension, message, GNUTLS_EXT_RAW_FLAG_TLS_CLIENT_HELLO)
               : 0;
  }

  /// A signature that is wrong ends the handshake.
  int note(unsigned type) {
    heard_signature |= type == GNUTLS_HANDSHAKE_CERTIFICATE_VERIFY;
    if (gnutls_datum_t packed{};
        type == GNUTLS_HANDSHAKE_NEW_SESSION_TICKET && gnutls_session_get_data2(session, &packed) == 0) {
      ticket = bytes_of(packed);
      gnutls_free(packed.data);
    }
    return 0;
  }
};

Handshake::Handshake(std::shared_ptr<Credentials> credentials, ngtcp2_conn* connection)
    : state_(std::make_unique<State>(std::move(credentials), connection)) {
  const bool is_server = state_->credentials->is_server();
  const unsigned role =
      is_server ? GNUTLS_SERVER | GNUTLS_NO_AUTO_SEND_TICKET : GNUTLS_CLIENT | GNUTLS_FORCE_CLIENT_CERT;
  HITHER_CHECK(gnutls_init(&state_->session, role | GNUTLS_ENABLE_EARLY_DATA | GNUTLS_NO_END_OF_EARLY_DATA) ==
               0);
  state_->credentials->apply_to(state_->session);
  state_->reference = {
      .get_conn =
          [](ngtcp2_crypto_conn_ref* self) { return static_cast<State*>(self->user_data)->connection; },
      .user_data = state_.get()};
  gnutls_session_set_ptr(state_->session, &state_->reference);
  gnutls_session_set_verify_function(state_->session, State::verify);
  gnutls_handshake_set_hook_function(state_->session, GNUTLS_HANDSHAKE_ANY, GNUTLS_HOOK_BOTH, State::watch);
  ngtcp2_conn_set_tls_native_handle(connection, state_->session);
}

Handshake::~Handshake() { gnutls_deinit(state_->session); }

bool Handshake::resume(const std::string& ticket) {
  return !ticket.empty() && gnutls_session_set_data(state_->session, ticket.data(), ticket.size()) == 0;
}

std::string Handshake::take_ticket() { return std::exchange(state_->ticket, {}); }

void Handshake::send_ticket() { gnutls_session_ticket_send(state_->session, 1, 0); }

bool Handshake::accepted_early_data() const {
  return (gnutls_session_get_flags(state_->session) & GNUTLS_SFLAGS_EARLY_DATA) != 0;
}

bool Handshake::has_refused() const { return state_->refused; }

std::optional<Proof> Handshake::proof() {
  if (!state_->proof) {
    state_->judge();
  }
  return state_->proof;
}

}  // namespace hither::net::quic
