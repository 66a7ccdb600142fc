#include "net/quic/server.h"

#include <algorithm>
#include <list>
#include <map>

#include "net/link_errors.h"
#include "net/quic/gate.h"
#include "net/quic/library.h"
#include "net/quic/session.h"

namespace hither::net::quic {
namespace {

/// Enough for a mount whose certificate has expired, where each connection asks for a new one.
constexpr int kMostGuestStreams = 16;

class ServerSession;

/// The socket, and which session each connection id belongs to. Everything here runs on one loop.
struct Switchboard : std::enable_shared_from_this<Switchboard> {
  Switchboard(UdpSocket bound, std::string secret, std::function<TlsContext()> given_contexts,
              ListenerOptions given_options, std::function<void(Arrival)> tell)
      : socket(std::move(bound)),
        gate(std::move(secret)),
        contexts(std::move(given_contexts)),
        options(std::move(given_options)),
        on_arrival(std::move(tell)) {}

  void read_turn();
  void route(const Route& from, std::string_view datagram);
  void admit(const Route& from, const Gate::Newcomer& newcomer, std::string_view datagram);
  void stop();

  EventLoop& loop = EventLoop::next();
  UdpSocket socket;
  std::unique_ptr<EventLoop::Watch> watch;
  const Gate gate;
  std::function<TlsContext()> contexts;
  const ListenerOptions options;
  std::function<void(Arrival)> on_arrival;

  std::optional<TlsContext> context;  ///< That `credentials` were made from.
  std::shared_ptr<Credentials> credentials;
  std::map<std::string, std::shared_ptr<ServerSession>, std::less<>> sessions;
  std::list<ServerSession*> strangers;  ///< In their handshakes, or guests. Oldest first.
};

class ServerSession final : public Session {
 public:
  explicit ServerSession(std::shared_ptr<Switchboard> board)
      : Session(board->loop, true), board_(std::move(board)) {}

  void accept(const Route& route, const Gate::Newcomer& newcomer) {
    Setup setup = make_setup();
    setup.callbacks.recv_client_initial = ngtcp2_crypto_recv_client_initial_cb;
    setup.callbacks.get_new_connection_id = issue_id;
    setup.callbacks.remove_connection_id = retire_id;
    setup.callbacks.path_validation = note_path;
    setup.settings.token = vector_of(newcomer.token);
    setup.parameters.original_dcid = id_of(newcomer.first_id);
    setup.parameters.retry_scid = id_of(newcomer.called_id);
    setup.parameters.retry_scid_present = newcomer.retried ? 1 : 0;
    setup.parameters.stateless_reset_token_present = 1;
    const ngtcp2_cid own = add_id(std::data(setup.parameters.stateless_reset_token));
    answer_to(newcomer.called_id);
    const ngtcp2_cid client = id_of(newcomer.client_id);
    const ngtcp2_path path = path_of(route);
    ngtcp2_conn* made = nullptr;
    HITHER_CHECK(ngtcp2_conn_server_new(&made, &client, &own, &path, kVersion, &setup.callbacks,
                                        &setup.settings, &setup.parameters, nullptr,
                                        static_cast<Session*>(this)) == 0);
    begin(made, board_->credentials);
    board_->strangers.push_back(this);
    loop().after(board_->options.guest_time, [weak = weak_from_this(), this] {
      if (const auto alive = weak.lock(); alive && !is_member_) {
        dismiss();
      }
    });
  }

  void dismiss() { end(closed_here()); }

 private:
  static ServerSession& of(void* data) { return static_cast<ServerSession&>(*static_cast<Session*>(data)); }

  static int issue_id(ngtcp2_conn* /*connection*/, ngtcp2_cid* id, std::uint8_t* token, std::size_t /*size*/,
                      void* data) {
    *id = of(data).add_id(token);
    return 0;
  }

  static int retire_id(ngtcp2_conn* /*connection*/, const ngtcp2_cid* id, void* data) {
    const std::string bytes(bytes_of(*id));
    std::erase(of(data).ids_, bytes);
    of(data).board_->sessions.erase(bytes);
    return 0;
  }

  static int note_path(ngtcp2_conn* /*connection*/, std::uint32_t /*flags*/, const ngtcp2_path* /*path*/,
                       ngtcp2_path_validation_result result, void* data) {
    of(data).owes_token_ |= result == NGTCP2_PATH_VALIDATION_RESULT_SUCCESS && of(data).is_member_;
    return 0;
  }

  ngtcp2_cid add_id(std::uint8_t* reset_token) {
    const std::string id = board_->gate.make_id();
    std::ranges::copy(board_->gate.reset_token(id), reset_token);
    answer_to(id);
    return id_of(id);
  }

  void answer_to(const std::string& id) {
    ids_.push_back(id);
    board_->sessions[id] = std::static_pointer_cast<ServerSession>(shared_from_this());
  }

  UdpSocket& socket() override { return board_->socket; }

  [[nodiscard]] Endpoint client() const { return route_of(*ngtcp2_conn_get_path(connection())).remote; }

  [[nodiscard]] Standing standing_of(const std::optional<Proof>& proof) const {
    return proof ? proof->certificate.standing(board_->options.clock()) : Standing::kLapsed;
  }

  void on_established() override {
    if (standing_of(handshake().proof()) >= Standing::kExpired) {
      return;
    }
    is_member_ = owes_token_ = renews_windows_ = true;
    board_->strangers.remove(this);
    handshake().send_ticket();
    ngtcp2_conn_extend_max_offset(connection(), kWindow);
    for (const std::shared_ptr<Stream>& stream : streams_) {
      make_room(*stream, kStreamWindow);
    }
  }

  void prepare() override {
    if (std::exchange(owes_token_, false)) {
      const std::string token = board_->gate.address_token(client());
      HITHER_CHECK(ngtcp2_conn_submit_new_token(connection(), octets(token), token.size()) == 0);
    }
  }

  /// A session may outlast its certificate, so each stream is judged anew.
  void on_stream(std::int64_t id) override {
    Arrival arrival;
    Peer peer;
    if (const std::optional<Proof> proof = handshake().proof()) {
      arrival = {
          .certificate = proof->certificate, .standing = standing_of(proof), .authority = proof->authority};
      peer = proof->certificate.holder();
    }
    peer.address = client().address().text();
    peer.carrier = "quic";
    const bool is_guest = arrival.standing >= Standing::kExpired;
    if (is_guest && !is_member_ && ++guest_streams_ > kMostGuestStreams) {
      HITHER_CHECK(ngtcp2_conn_shutdown_stream(connection(), id, 0) == 0);
      return;
    }
    const auto stream = std::make_shared<Stream>(
        shared_from_this(), ConnectionLimits{.frame_size = is_guest ? kGuestFrameSize : kMaximumFrameSize,
                                             .backlog = board_->options.backlog});
    stream->id = id;
    stream->set_peer(std::move(peer));
    streams_.push_back(stream);
    ngtcp2_conn_set_stream_user_data(connection(), id, stream.get());
    if (!is_guest) {
      make_room(*stream, kStreamWindow);
    } else if (is_member_) {
      loop().after(board_->options.guest_time, [stream] { stream->close(); });
    }
    arrival.connection = stream->make_handle();
    loop().post([board = board_, arrival = std::move(arrival)]() mutable {
      if (board->on_arrival) {
        board->on_arrival(std::move(arrival));
      }
    });
  }

  void on_stream_gone() override {
    if (is_member_) {
      ngtcp2_conn_extend_max_streams_bidi(connection(), 1);
    }
  }

  void on_end() override {
    board_->strangers.remove(this);
    for (const std::string& id : std::exchange(ids_, {})) {
      board_->sessions.erase(id);
    }
  }

  const std::shared_ptr<Switchboard> board_;
  std::vector<std::string> ids_;
  bool is_member_ = false;  ///< It has finished its handshake with a valid certificate.
  bool owes_token_ = false;
  int guest_streams_ = 0;
};

void Switchboard::read_turn() {
  if (!watch) {
    return;
  }
  const Result<bool> has_more =
      socket.receive([this](const Route& from, std::string_view datagram) { route(from, datagram); });
  auto again = [self = shared_from_this()] { self->read_turn(); };
  if (has_more.value_or(false)) {
    loop.post(std::move(again));
  } else {
    watch->when_readable(std::move(again));
  }
}

void Switchboard::route(const Route& from, std::string_view datagram) {
  const std::string_view id = Gate::destination(datagram);
  if (id.empty()) {
    return;
  }
  if (const auto known = sessions.find(id); known != sessions.end()) {
    const std::shared_ptr<ServerSession> session = known->second;
    session->take(from, datagram);
    return;
  }
  const Gate::Verdict verdict = gate.judge(from.remote, datagram);
  if (verdict.newcomer) {
    admit(from, *verdict.newcomer, datagram);
  } else if (!verdict.answer.empty()) {
    std::ignore = socket.send(from, verdict.answer, verdict.answer.size());
  }
}

void Switchboard::admit(const Route& from, const Gate::Newcomer& newcomer, std::string_view datagram) {
  if (!strangers.empty() && strangers.size() >= options.most_guests) {
    strangers.front()->dismiss();
  }
  if (TlsContext current = contexts(); !context || context->handle() != current.handle()) {
    credentials = make_credentials(current);
    context = std::move(current);
  }
  const auto session = std::make_shared<ServerSession>(shared_from_this());
  session->accept(from, newcomer);
  session->take(from, datagram);
}

void Switchboard::stop() {
  on_arrival = nullptr;
  while (!sessions.empty()) {
    sessions.begin()->second->dismiss();
  }
  watch.reset();
  socket = {};
}

class QuicListener final : public Listener {
 public:
  explicit QuicListener(std::shared_ptr<Switchboard> board)
      : board_(std::move(board)),
        address_{.host = board_->options.address.host, .port = board_->socket.local().address().port} {}
  QuicListener(const QuicListener&) = delete;
  QuicListener& operator=(const QuicListener&) = delete;

  ~QuicListener() override {
    run_and_wait(board_->loop, [this] { board_->stop(); });
  }

  [[nodiscard]] const Address& address() const override { return address_; }

 private:
  std::shared_ptr<Switchboard> board_;
  Address address_;
};

}  // namespace

Result<std::unique_ptr<Listener>> listen(std::function<TlsContext()> contexts, std::string secret,
                                         ListenerOptions options, std::function<void(Arrival)> on_arrival) {
  HITHER_ASSIGN(const Candidates candidates, resolve(options.address));
  HITHER_ASSIGN(UdpSocket socket, UdpSocket::bind_to(endpoints_of(candidates).front()));
  const auto board = std::make_shared<Switchboard>(std::move(socket), std::move(secret), std::move(contexts),
                                                   std::move(options), std::move(on_arrival));
  HITHER_ASSIGN(board->watch, board->loop.watch(board->socket.descriptor()));
  auto listener = std::make_unique<QuicListener>(board);
  board->loop.post([board] { board->read_turn(); });
  return listener;
}

}  // namespace hither::net::quic
