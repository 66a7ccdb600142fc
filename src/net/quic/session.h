#pragma once

#include <atomic>
#include <memory>

#include "net/event_loop.h"
#include "net/quic/alarms.h"
#include "net/quic/handshake.h"
#include "net/quic/packet_writer.h"
#include "net/quic/stream.h"

namespace hither::net::quic {

struct Setup;

/// One QUIC connection, whose streams are Connections. It holds what clients and servers have in common. All
/// runs on its loop, but for the methods that say otherwise.
class Session : public std::enable_shared_from_this<Session> {
 public:
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  virtual ~Session();

  // Thread-safe.
  [[nodiscard]] EventLoop& loop() const { return loop_; }
  [[nodiscard]] bool is_server() const { return is_server_; }
  /// Whether the peer's acknowledgements are well overdue.
  [[nodiscard]] bool is_stalled() const { return BootClock::now() > stalled_from_.load(); }
  /// Has it look for something to send, soon.
  void wake();

  void take(const Route& route, std::string_view datagram);

  /// Tells the peer, and ends all streams. Not from within ngtcp2.
  void end(const Error& why);

  [[nodiscard]] bool has_ended() const { return !connection_; }

  /// Whether the handshake is done, so that nothing which has come is a replay.
  [[nodiscard]] bool is_established() const { return established_; }

  /// The stream's user has taken `count` bytes.
  void make_room(Stream& stream, std::size_t count);

  /// The stream has closed.
  virtual void drop(Stream& stream);

 protected:
  Session(EventLoop& loop, bool is_server);

  /// With the callbacks and settings of both sides. Their user data must be this Session.
  [[nodiscard]] Setup make_setup() const;
  void begin(ngtcp2_conn* connection, std::shared_ptr<Credentials> credentials);

  virtual UdpSocket& socket() = 0;
  /// Each turn, before it sends.
  virtual void prepare() {}
  virtual void on_socket_error(int /*code*/) {}
  virtual void on_end() = 0;

  // These run within ngtcp2.
  virtual void on_established() = 0;
  virtual void on_stream(std::int64_t /*id*/) {}
  virtual void on_stream_gone() {}

  [[nodiscard]] ngtcp2_conn* connection() const { return connection_.get(); }
  [[nodiscard]] Handshake& handshake() const { return *handshake_; }

  Streams streams_;
  bool renews_windows_;  ///< Until then a peer can send no more than the first windows.
  std::uint64_t datagrams_heard_ = 0;

 private:
  friend struct SessionEvents;

  void turn();
  void fail_with(int library_error);
  void conclude(const Error& why);
  void watch_for_stall();
  bool has_black_hole();
  void wake_at(Instant when);

  EventLoop& loop_;
  const bool is_server_;
  std::atomic<bool> woken_ = false;
  std::atomic<Instant> stalled_from_ = Instant::max();

  std::unique_ptr<Handshake> handshake_;
  std::unique_ptr<ngtcp2_conn, void (*)(ngtcp2_conn*)> connection_;
  PacketWriter writer_;
  Alarms alarms_;
  Instant looked_at_;
  std::uint64_t heard_at_look_ = 0;
  bool established_ = false;
};

}  // namespace hither::net::quic
