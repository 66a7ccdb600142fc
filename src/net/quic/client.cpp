#include "net/quic/client.h"

#include <algorithm>
#include <array>

#include "base/log.h"
#include "net/link_errors.h"
#include "net/quic/library.h"
#include "net/quic/session.h"

namespace hither::net::quic {
namespace {

using namespace std::chrono_literals;

/// Short enough for the NATs that forget a flow after 30 s.
constexpr Duration kKeepAliveGap = 15s;

/// ngtcp2 doubles the gaps between its tries, so a new session notices a link's return sooner.
constexpr Duration kFirstAnswerPatience = 3s;

/// Leaves room for streams that the server has yet to hear the end of.
constexpr std::size_t kMostOpenStreams = kMostStreams * 3 / 4;

class ClientSession final : public Session, public Client {
 public:
  ClientSession(UdpSocket socket, const Endpoint& server, Resumption resumption,
                std::function<void(Resumption)> keep)
      : Session(EventLoop::next(), false),
        socket_(std::move(socket)),
        server_(server),
        resumption_(std::move(resumption)),
        keep_(std::move(keep)) {}

  /// Before it is shared.
  void connect(std::shared_ptr<Credentials> credentials) {
    Setup setup = make_setup();
    setup.callbacks.client_initial = ngtcp2_crypto_client_initial_cb;
    setup.callbacks.recv_retry = ngtcp2_crypto_recv_retry_cb;
    setup.callbacks.recv_new_token = take_token;
    setup.callbacks.get_new_connection_id = [](ngtcp2_conn*, ngtcp2_cid*, std::uint8_t*, std::size_t, void*) {
      return NGTCP2_ERR_CALLBACK_FAILURE;
    };
    setup.settings.token = vector_of(resumption_.token);
    const ngtcp2_cid called = id_of(random_bytes(NGTCP2_MAX_CIDLEN));
    const ngtcp2_cid own{};  // The socket is this session's alone, so it needs no id.
    const Route route{.local = socket_.local(), .remote = server_};
    const ngtcp2_path path = path_of(route);
    ngtcp2_conn* made = nullptr;
    HITHER_CHECK(ngtcp2_conn_client_new(&made, &called, &own, &path, kVersion, &setup.callbacks,
                                        &setup.settings, &setup.parameters, nullptr,
                                        static_cast<Session*>(this)) == 0);
    begin(made, std::move(credentials));
    ngtcp2_conn_set_keep_alive_timeout(made, ticks(kKeepAliveGap));
    resumes_ = handshake().resume(resumption_.ticket);
    if (resumes_) {
      const ngtcp2_transport_params limits = parameters_of(true);
      ngtcp2_conn_set_early_remote_transport_params(made, &limits);
    }
  }

  bool has_room() override {
    const std::scoped_lock lock(mutex_);
    return has_room_locked();
  }

  std::shared_ptr<Stream> open(const std::optional<Frame>& first) override {
    const std::scoped_lock lock(mutex_);
    if (!has_room_locked()) {
      return nullptr;
    }
    ++open_streams_;
    const auto stream = std::make_shared<Stream>(shared_from_this(), ConnectionLimits{});
    loop().post([this, stream, first] { adopt(stream, first); });
    return stream->make_handle();
  }

 private:
  using Step = void (ClientSession::*)();

  static int take_token(ngtcp2_conn* /*connection*/, const ngtcp2_vec* token, void* data) {
    auto& self = static_cast<ClientSession&>(*static_cast<Session*>(data));
    self.resumption_.token = bytes_at(token->base, token->len);
    self.keep_(self.resumption_);
    return 0;
  }

  [[nodiscard]] bool has_room_locked() const {
    return !is_over_ && open_streams_ < kMostOpenStreams && (!is_stalled() || !was_heard_);
  }

  EventLoop::Task later(Step step) {
    return [weak = weak_from_this(), this, step] {
      if (const auto alive = weak.lock(); alive && !has_ended()) {
        (this->*step)();
      }
    };
  }

  void adopt(const std::shared_ptr<Stream>& stream, const std::optional<Frame>& first) {
    if (has_ended()) {
      stream->note_end(closed_by_peer());
      return;
    }
    if (first) {
      stream->send(*first);
    }
    streams_.push_back(stream);
    unanswered_.emplace_back(stream, datagrams_heard_);
    wake();
    if (!watch_) {
      loop().after(kFirstAnswerPatience, later(&ClientSession::give_up_if_unheard));
      watch_machine();
      watch_socket();
    }
  }

  void give_up_if_unheard() {
    if (datagrams_heard_ == 0) {
      end({.code = ETIMEDOUT});
    }
  }

  void drop(Stream& stream) override {
    Session::drop(stream);
    std::erase_if(unanswered_, [&](const auto& one) { return one.first.get() == &stream; });
    std::unique_lock lock(mutex_);
    if (!std::exchange(stream.dropped, true) && --open_streams_ == 0) {
      is_over_ = true;
      lock.unlock();
      end({.code = ECONNABORTED});
    }
  }

  UdpSocket& socket() override { return socket_; }

  void watch_socket() {
    Result<std::unique_ptr<EventLoop::Watch>> watch = loop().watch(socket_.descriptor());
    if (!watch) {
      end(watch.error());
      return;
    }
    watch_ = *std::move(watch);
    await_datagrams();
  }

  /// A task of an earlier socket may already be due, and must not start a second chain of reads.
  void await_datagrams() {
    watch_->when_readable([weak = weak_from_this(), this, sockets = sockets_] {
      if (const auto alive = weak.lock(); alive && !has_ended() && sockets == sockets_) {
        read_turn();
      }
    });
  }

  void read_turn() {
    const Result<bool> received = socket_.receive([this](const Route& from, std::string_view datagram) {
      take({.local = from.local, .remote = server_}, datagram);
    });
    if (has_ended()) {
      return;
    }
    await_datagrams();
    if (!received && received.error().code != EMSGSIZE) {
      on_socket_error(received.error().code);
    }
  }

  void on_socket_error(int code) override {
    if (code == ECONNREFUSED || !is_established()) {
      end(unreachable({.code = code}));
    } else {
      follow_address();
    }
  }

  void watch_machine() {
    routes_ = watch_routes();
    if (auto watch = routes_ ? loop().watch(routes_) : fail(EACCES)) {
      routes_watch_ = *std::move(watch);
      routes_watch_->when_readable(later(&ClientSession::note_new_routes));
    }
  }

  void note_new_routes() {
    std::array<char, 1> unread{};
    while (recv(routes_.get(), unread.data(), unread.size(), 0) > 0) {
    }
    routes_watch_->when_readable(later(&ClientSession::note_new_routes));
    follow_address();
  }

  /// Migrates if the kernel would now reach the server from another address.
  void follow_address() {
    Result<UdpSocket> next = UdpSocket::connect_to(server_);
    if (!next || next->local().address().host == socket_.local().address().host) {
      return;
    }
    const Route route{.local = next->local(), .remote = server_};
    const ngtcp2_path path = path_of(route);
    if (ngtcp2_conn_initiate_immediate_migration(connection(), &path, ticks_now()) != 0) {
      end({.code = ENETRESET, .message = "this machine's address has changed"});
      return;
    }
    log::info("this machine's address is now {}, and the connection has moved there",
              route.local.address().host);
    watch_.reset();
    socket_ = *std::move(next);
    ++sockets_;
    wake();
    watch_socket();
  }

  void on_established() override {
    if (!resumes_ || handshake().accepted_early_data()) {
      return;
    }
    HITHER_CHECK(ngtcp2_conn_early_data_rejected(connection()) == 0);
    for (const std::shared_ptr<Stream>& stream : streams_) {
      stream->id = Stream::kUnopened;
      stream->blocked = false;
      stream->outgoing().rewind();
    }
    std::erase_if(streams_, [](const auto& stream) { return stream->shut; });
  }

  void prepare() override {
    was_heard_ = datagrams_heard_ != 0;
    for (const std::shared_ptr<Stream>& stream : streams_) {
      if (std::int64_t id = 0; stream->id == Stream::kUnopened && (resumes_ || is_established()) &&
                               ngtcp2_conn_open_bidi_stream(connection(), &id, stream.get()) == 0) {
        stream->id = id;
      }
    }
    if (std::string ticket = handshake().take_ticket(); !ticket.empty()) {
      resumption_.ticket = std::move(ticket);
      keep_(resumption_);
    }
    if (is_established() && !unanswered_.empty()) {
      introduce_server();
    }
    // In case nothing has told us of a new address.
    if (is_established() && is_stalled()) {
      follow_address();
    }
  }

  void introduce_server() {
    const std::optional<Proof> proof = handshake().proof();
    if (!proof) {
      end(refused_here());
      return;
    }
    std::erase_if(unanswered_, [&](const auto& one) {
      const bool is_answered = one.second != datagrams_heard_;
      if (is_answered) {
        one.first->note_server(*proof);
      }
      return is_answered;
    });
  }

  void on_end() override {
    watch_.reset();
    routes_watch_.reset();
    socket_ = {};
    routes_ = {};
    unanswered_.clear();
    const std::scoped_lock lock(mutex_);
    is_over_ = true;
  }

  std::mutex mutex_;
  std::size_t open_streams_ = 0;
  bool is_over_ = false;
  std::atomic<bool> was_heard_ = false;

  // Only the loop's thread uses these.
  UdpSocket socket_;
  const Endpoint server_;
  std::unique_ptr<EventLoop::Watch> watch_;
  std::uint64_t sockets_ = 0;
  Descriptor routes_;
  std::unique_ptr<EventLoop::Watch> routes_watch_;
  Resumption resumption_;
  std::function<void(Resumption)> keep_;
  bool resumes_ = false;
  /// Streams that wait for a sign of the server, each with the number of datagrams heard before it.
  std::vector<std::pair<std::shared_ptr<Stream>, std::uint64_t>> unanswered_;
};

}  // namespace

Result<std::shared_ptr<Client>> Client::start(const Endpoint& server,
                                              std::shared_ptr<Credentials> credentials, Resumption resumption,
                                              std::function<void(Resumption)> keep) {
  HITHER_ASSIGN(UdpSocket socket, UdpSocket::connect_to(server));
  auto session =
      std::make_shared<ClientSession>(std::move(socket), server, std::move(resumption), std::move(keep));
  session->connect(std::move(credentials));
  return session;
}

}  // namespace hither::net::quic
