#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>

#include "net/event_loop.h"
#include "net/frame_codec.h"
#include "net/quic/handshake.h"
#include "net/quic/send_buffer.h"
#include "net/recipient.h"
#include "net/tls_connection.h"

namespace hither::net::quic {

class Session;

/// Whether a request may be sent, and acted on, before the handshake has shown that it is no replay.
[[nodiscard]] bool changes_nothing(const Frame& frame);

/// A Connection on one stream of a QUIC session.
class Stream final : public Connection, public std::enable_shared_from_this<Stream> {
 public:
  Stream(std::shared_ptr<Session> session, ConnectionLimits limits);

  /// What its user holds, given out once. If that is dropped before start(), the stream closes.
  [[nodiscard]] std::shared_ptr<Stream> make_handle();

  /// Before the handle is shared.
  void set_peer(Peer peer) { peer_ = std::move(peer); }

  void start(Callbacks callbacks) override;
  void send(Frame frame) override;
  void close() override;
  void set_paused(bool paused) override;
  [[nodiscard]] Instant last_heard() const override { return last_heard_; }
  [[nodiscard]] Outflow outflow() override;
  [[nodiscard]] const Peer& peer() const override { return peer_; }

  // For a client, before start(). They block, and fail with ETIMEDOUT, ECANCELED or why the stream closed.

  /// Returns once the handshake is done and the server has been heard from since this stream was made.
  Result<Proof> await_server(Instant deadline, const std::stop_token& stop);
  Result<Frame> receive(Instant deadline, const std::stop_token& stop);

  // The rest is for the session, on its thread.

  void note_server(const Proof& proof);
  void note_received(std::string_view bytes);
  void note_sent(std::size_t count);
  void note_acknowledged(std::size_t count);

  /// Nothing more will come or go. What has come is still delivered, if it can be now.
  void note_end(const Error& why);

  /// Delivers what it may, soon.
  void read_soon();

  /// With all that has been queued so far.
  SendBuffer& outgoing();

  /// Once ngtcp2 can no longer refer to them.
  void free_outgoing() { outgoing_ = {}; }

  static constexpr std::int64_t kUnopened = -1;
  std::int64_t id = kUnopened;
  bool shut = false;     ///< It sends no more.
  bool dropped = false;  ///< Its session no longer counts it as open.
  bool blocked = false;  ///< The peer has no room for more.
  Duration unanswered_for{};

 private:
  using Lock = std::unique_lock<std::mutex>;

  Result<void> await(Lock& lock, Instant deadline, const std::stop_token& stop,
                     const std::function<bool()>& done);
  void post(void (Stream::*method)());
  void close_with(const Error& error);
  void begin();
  void finish();
  void read_turn();
  Result<std::size_t> decode();
  [[nodiscard]] bool has_reader();
  [[nodiscard]] bool may_deliver();
  void deliver(Frame frame);

  const std::shared_ptr<Session> session_;
  const ConnectionLimits limits_;
  Peer peer_;
  Recipient recipient_;
  std::atomic<bool> paused_ = false;
  std::atomic<bool> read_posted_ = false;
  std::atomic<bool> in_flight_ = false;
  std::atomic<std::size_t> backlog_ = 0;  ///< Queued, and not yet acknowledged.
  std::atomic<bool> has_queued_ = false;
  std::atomic<Instant> last_heard_ = BootClock::now();

  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::weak_ptr<Stream> handle_;
  std::shared_ptr<Stream> kept_handle_;  ///< From start() to the end.
  std::deque<std::string> queued_;
  std::optional<Proof> server_;
  std::optional<Frame> received_;
  bool awaited_ = false;  ///< By receive().

  // Only the session's thread uses these.
  SendBuffer outgoing_;
  std::deque<std::string> incoming_;
  std::size_t taken_of_first_ = 0;
  bool expects_opener_;
  FrameDecoder decoder_;
  std::optional<Frame> decoded_;
  std::optional<Error> ended_;
};

}  // namespace hither::net::quic
