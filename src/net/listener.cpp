#include "net/listener.h"

#include <sys/socket.h>

#include <list>

#include "base/host_name.h"
#include "base/log.h"
#include "net/event_loop.h"
#include "net/quic/server.h"
#include "net/socket.h"
#include "net/tls_connection.h"

namespace hither::net {
namespace {

constexpr std::chrono::seconds kAcceptRetry{1};

/// A peer that has not shown a valid certificate: still in its handshake, or a guest.
struct Stranger {
  Instant deadline;
  std::string address;
  std::unique_ptr<TlsStream> stream;
  std::unique_ptr<EventLoop::Watch> watch;
  std::weak_ptr<Connection> guest;

  [[nodiscard]] bool is_gone() const { return !stream && guest.expired(); }

  void dismiss() {
    watch.reset();
    stream.reset();
    if (const std::shared_ptr<Connection> connection = guest.lock()) {
      connection->close();
    }
  }
};

/// The context for the next handshake.
using Credentials = std::function<TlsContext()>;

/// A server's certificate, which it makes anew when it is due.
class SelfCertified {
 public:
  SelfCertified(Authority authority, const ListenerOptions& options)
      : authority_(std::move(authority)), clock_(options.clock), drops_tls_(options.drops_tls) {}

  TlsContext operator()() {
    const WallTime now = clock_();
    if (!own_ || own_->certificate.standing(now) != Standing::kGood) {
      const Identity identity = authority_.make_server_identity(now);
      own_ = {identity.certificate,
              TlsContext::for_server(identity, authority_.identity().certificate, drops_tls_)};
    }
    return own_->context;
  }

 private:
  struct Own {
    Certificate certificate;
    TlsContext context;
  };

  Authority authority_;
  WallClock clock_;
  bool drops_tls_;
  std::optional<Own> own_;
};

/// Everything here runs on one event loop.
class Acceptor : public std::enable_shared_from_this<Acceptor> {
 public:
  Acceptor(EventLoop& loop, Descriptor socket, Credentials credentials, ListenerOptions options,
           std::function<void(Arrival)> on_arrival)
      : loop_(loop),
        socket_(std::move(socket)),
        credentials_(std::move(credentials)),
        options_(std::move(options)),
        on_arrival_(std::move(on_arrival)) {}

  Result<void> start() {
    HITHER_ASSIGN(watch_, loop_.watch(socket_));
    loop_.post(later(&Acceptor::accept_one));
    return {};
  }

  void stop() {
    for (const std::shared_ptr<Stranger>& stranger : strangers_) {
      stranger->dismiss();
    }
    watch_.reset();
    socket_ = {};
    on_arrival_ = nullptr;
  }

 private:
  EventLoop::Task later(void (Acceptor::*method)()) {
    return [weak = weak_from_this(), method] {
      if (const auto self = weak.lock(); self && self->socket_) {
        (*self.*method)();
      }
    };
  }

  void accept_one() {
    Descriptor socket(accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (socket) {
      receive(std::move(socket));
    } else if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
      log::warn("{}", fail_with_errno("cannot accept a connection").error().message);
      loop_.after(kAcceptRetry, later(&Acceptor::accept_one));
      return;
    }
    watch_->when_readable(later(&Acceptor::accept_one));
  }

  void receive(Descriptor socket) {
    strangers_.remove_if([](const auto& stranger) { return stranger->is_gone(); });
    if (strangers_.size() >= options_.most_guests) {
      dismiss_oldest();
    }
    const auto stranger = std::make_shared<Stranger>();
    stranger->deadline = BootClock::now() + options_.guest_time;
    stranger->address = remote_address(socket).text();
    stranger->stream = std::make_unique<TlsStream>(std::move(socket), credentials_());
    strangers_.push_back(stranger);
    schedule_sweep();
    advance(stranger);
  }

  void advance(const std::shared_ptr<Stranger>& stranger) {
    if (!stranger->stream) {
      return;
    }
    if (const Result<void> shaken = shake_hands(stranger); !shaken) {
      log::write(shaken.error().code == EACCES ? log::Level::kWarn : log::Level::kDebug,
                 fmt::format("no handshake with {}: {}", stranger->address, shaken.error().describe()));
      stranger->dismiss();
    }
  }

  Result<void> shake_hands(const std::shared_ptr<Stranger>& stranger) {
    if (!stranger->watch) {
      HITHER_ASSIGN(stranger->watch, loop_.watch(stranger->stream->socket()));
    }
    HITHER_TRY(stranger->stream->receive());
    HITHER_ASSIGN(const bool done, stranger->stream->handshake());
    if (done) {
      hand_over(*stranger);
      return {};
    }
    HITHER_ASSIGN(const bool flushed, stranger->stream->flush());
    auto again = [self = shared_from_this(), stranger] { self->advance(stranger); };
    if (flushed) {
      stranger->watch->when_readable(std::move(again));
    } else {
      stranger->watch->when_writable(std::move(again));
    }
    return {};
  }

  void hand_over(Stranger& stranger) {
    Arrival arrival{.certificate = stranger.stream->peer_certificate()};
    Peer peer;
    if (arrival.certificate) {
      arrival.standing = arrival.certificate->standing(options_.clock());
      arrival.authority = stranger.stream->peer_authority();
      peer = arrival.certificate->holder();
    }
    peer.address = stranger.address;
    peer.carrier = "tcp";
    const bool is_guest = arrival.standing >= Standing::kExpired;
    stranger.watch.reset();
    arrival.connection = make_connection(
        std::move(stranger.stream), std::move(peer),
        {.frame_size = is_guest ? kGuestFrameSize : kMaximumFrameSize, .backlog = options_.backlog});
    if (is_guest) {
      stranger.guest = arrival.connection;
    }
    on_arrival_(std::move(arrival));
  }

  void dismiss_oldest() {
    strangers_.front()->dismiss();
    strangers_.pop_front();
  }

  void schedule_sweep() {
    if (!strangers_.empty() && !std::exchange(sweep_scheduled_, true)) {
      loop_.after(strangers_.front()->deadline - BootClock::now(), later(&Acceptor::sweep));
    }
  }

  void sweep() {
    sweep_scheduled_ = false;
    while (!strangers_.empty() && strangers_.front()->deadline <= BootClock::now()) {
      dismiss_oldest();
    }
    schedule_sweep();
  }

  EventLoop& loop_;
  Descriptor socket_;
  std::unique_ptr<EventLoop::Watch> watch_;
  Credentials credentials_;
  ListenerOptions options_;
  std::function<void(Arrival)> on_arrival_;
  std::list<std::shared_ptr<Stranger>> strangers_;  ///< Oldest first.
  bool sweep_scheduled_ = false;
};

class TlsListener final : public Listener {
 public:
  TlsListener(EventLoop& loop, std::shared_ptr<Acceptor> acceptor, Address address,
              std::unique_ptr<Listener> beside)
      : loop_(loop),
        acceptor_(std::move(acceptor)),
        address_(std::move(address)),
        beside_(std::move(beside)) {}
  TlsListener(const TlsListener&) = delete;
  TlsListener& operator=(const TlsListener&) = delete;

  ~TlsListener() override {
    run_and_wait(loop_, [this] { acceptor_->stop(); });
  }

  [[nodiscard]] const Address& address() const override { return address_; }

 private:
  EventLoop& loop_;
  std::shared_ptr<Acceptor> acceptor_;
  Address address_;
  std::unique_ptr<Listener> beside_;  ///< For QUIC, or null.
};

Result<std::unique_ptr<Listener>> accept_on(Descriptor socket, Credentials credentials,
                                            ListenerOptions options, std::function<void(Arrival)> on_arrival,
                                            std::unique_ptr<Listener> beside = nullptr) {
  Address bound{.host = options.address.host, .port = local_address(socket).port};
  EventLoop& loop = EventLoop::next();
  auto acceptor = std::make_shared<Acceptor>(loop, std::move(socket), std::move(credentials),
                                             std::move(options), std::move(on_arrival));
  HITHER_TRY(acceptor->start());
  return std::make_unique<TlsListener>(loop, std::move(acceptor), std::move(bound), std::move(beside));
}

/// The same after a restart, and another for each server of a cluster, so that none can end another's
/// sessions.
std::string reset_secret(const Authority& authority, const Address& address) {
  return sha256(
      fmt::format("quic reset {} {} {}", host_name(), address.text(), authority.identity().key.pem()));
}

Result<std::unique_ptr<Listener>> listen_for_quic(const Descriptor& tcp, const Authority& authority,
                                                  ListenerOptions options,
                                                  std::function<void(Arrival)> on_arrival) {
  if (options.drops_tls) {
    return nullptr;
  }
  options.address = local_address(tcp);
  return quic::listen(SelfCertified(authority, options), reset_secret(authority, options.address), options,
                      std::move(on_arrival));
}

}  // namespace

Result<std::unique_ptr<Listener>> Listener::start(Authority authority, ListenerOptions options,
                                                  std::function<void(Arrival)> on_arrival) {
  constexpr int kMostPortsTried = 16;
  for (int tried = 1;; ++tried) {
    HITHER_ASSIGN(Descriptor socket, listen_on(options.address));
    Result<std::unique_ptr<Listener>> beside = listen_for_quic(socket, authority, options, on_arrival);
    if (!beside && options.address.port == 0 && tried < kMostPortsTried) {
      continue;
    }
    if (!beside) {
      log::warn(
          "clients can use only TCP, since UDP port {} cannot be had ({}); free it and restart for QUIC",
          local_address(socket).port, beside.error().describe());
    }
    SelfCertified credentials(std::move(authority), options);
    return accept_on(std::move(socket), std::move(credentials), std::move(options), std::move(on_arrival),
                     std::move(beside).value_or(nullptr));
  }
}

Result<std::unique_ptr<Listener>> Listener::start(TlsContext context, ListenerOptions options,
                                                  std::function<void(Arrival)> on_arrival) {
  HITHER_ASSIGN(Descriptor socket, listen_on(options.address));
  return accept_on(
      std::move(socket), [context = std::move(context)] { return context; }, std::move(options),
      std::move(on_arrival));
}

}  // namespace hither::net
