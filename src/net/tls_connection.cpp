// The public methods only leave a note under the mutex and post to the connection's event loop, where all
// I/O happens. Each direction works in turns of about one buffer and then goes to the back of the loop's
// queue, so a bulk transfer delays its neighbours on the thread by a fraction of a millisecond.
#include "net/tls_connection.h"

#include <atomic>
#include <deque>
#include <mutex>

#include "net/event_loop.h"
#include "net/file_payload.h"
#include "net/frame_codec.h"
#include "net/link_errors.h"
#include "net/recipient.h"
#include "net/socket.h"

namespace hither::net {
namespace {

constexpr std::size_t kTurnSize = TlsStream::kBufferSize;

class TlsConnection final : public Connection,
                            public FileCarrier,
                            public std::enable_shared_from_this<TlsConnection> {
 public:
  TlsConnection(std::unique_ptr<TlsStream> stream, Peer peer, ConnectionLimits limits)
      : peer_(std::move(peer)),
        limits_(limits),
        clear_(stream->is_clear()),
        stream_(std::move(stream)),
        decoder_(limits.frame_size) {}

  void start(Callbacks callbacks) override {
    if (recipient_.start(std::move(callbacks))) {
      loop_.post(step(&TlsConnection::begin));
    }
  }

  void send(Frame frame) override { send_parts(std::move(frame), {}); }

  void send_parts(Frame frame, std::vector<PayloadPart> parts) override {
    std::size_t more_payload = 0;
    for (const PayloadPart& part : parts) {
      more_payload += size_of(part);
    }
    Result<EncodedFrame> encoded = encode(std::move(frame), more_payload);
    if (!encoded) {
      close_with(encoded.error());
      return;
    }
    const std::scoped_lock lock(mutex_);
    if (recipient_.is_closed()) {
      return;
    }
    for (std::string& part : *encoded) {
      queue(std::move(part));
    }
    for (PayloadPart& part : parts) {
      queue(std::move(part));
    }
    if (std::exchange(writer_idle_, false)) {
      loop_.post(step(&TlsConnection::write_turn));
    }
  }

  void close() override { close_with(closed_here()); }

  void set_paused(bool paused) override {
    if (paused_.exchange(paused) && !paused) {
      loop_.post(step(&TlsConnection::resume_reading));
    }
  }

  [[nodiscard]] Outflow outflow() override {
    // The stream goes only after the connection has been closed, and under the mutex.
    const std::scoped_lock lock(mutex_);
    return recipient_.is_closed() ? Outflow::kIdle : outflow_of(stream_->socket());
  }

  [[nodiscard]] Instant last_heard() const override { return last_heard_; }
  [[nodiscard]] const Peer& peer() const override { return peer_; }
  [[nodiscard]] bool carries_files() const override { return clear_; }

 private:
  using Step = Result<void> (TlsConnection::*)();

  /// A task that takes the step, and closes the connection if that fails. Once it is closed, any task
  /// finishes instead, so one that was closed before it started still gets its on_close.
  EventLoop::Task step(Step method) {
    return [self = shared_from_this(), method] {
      if (self->recipient_.is_closed()) {
        self->finish();
      } else if (const Result<void> done = (*self.*method)(); !done) {
        self->close_with(done.error());
      }
    };
  }

  /// Under the mutex.
  void queue(PayloadPart part) {
    if (const std::size_t size = size_of(part); size != 0) {
      backlog_ += size;
      queued_.push_back(std::move(part));
    }
  }

  void close_with(const Error& error) {
    if (recipient_.close(error)) {
      loop_.post([self = shared_from_this()] { self->finish(); });
    }
  }

  Result<void> begin() {
    self_ = shared_from_this();
    HITHER_ASSIGN(watch_, loop_.watch(stream_->socket()));
    HITHER_TRY(write_turn());
    return read_turn();
  }

  void finish();
  Result<void> read_turn();
  Result<void> resume_reading();
  Result<void> write_turn();
  Result<std::size_t> write_first(std::size_t room);
  bool take_queued();

  [[nodiscard]] bool may_read() const {
    return !recipient_.is_closed() && !paused_ && backlog_ <= limits_.backlog;
  }

  EventLoop& loop_ = EventLoop::next();
  const Peer peer_;
  const ConnectionLimits limits_;
  const bool clear_;
  Recipient recipient_;
  std::atomic<bool> paused_ = false;
  std::atomic<std::size_t> backlog_ = 0;  ///< Bytes in `queued_` and `sending_`.
  std::atomic<Instant> last_heard_ = BootClock::now();

  std::mutex mutex_;
  std::deque<PayloadPart> queued_;
  bool writer_idle_ = false;

  // Only the loop's thread changes these.
  std::shared_ptr<TlsConnection> self_;
  std::unique_ptr<TlsStream> stream_;
  std::unique_ptr<EventLoop::Watch> watch_;
  FrameDecoder decoder_;
  std::deque<PayloadPart> sending_;
  std::size_t sent_of_first_ = 0;
  bool reader_idle_ = false;
};

void TlsConnection::finish() {
  watch_.reset();
  sending_.clear();
  self_.reset();
  std::unique_lock lock(mutex_);
  stream_.reset();
  queued_.clear();
  lock.unlock();
  recipient_.finish();
}

Result<void> TlsConnection::read_turn() {
  bool received = false;
  // Counts inflated bytes, because a few small frames can be a great deal of work.
  for (std::size_t delivered = 0; delivered < kTurnSize;) {
    if (!may_read()) {
      reader_idle_ = true;
      return {};
    }
    HITHER_ASSIGN(const std::size_t count, stream_->read(decoder_.space()));
    if (count > 0) {
      HITHER_ASSIGN(std::optional<Frame> frame, decoder_.advance(count));
      if (frame) {
        delivered += kFrameHeaderSize + frame->message.size() + frame->payload.size();
        recipient_.deliver(*std::move(frame));
      }
      continue;
    }
    if (!received) {
      HITHER_ASSIGN(received, stream_->receive());
      if (received) {
        last_heard_ = BootClock::now();
        continue;
      }
    }
    watch_->when_readable(step(&TlsConnection::read_turn));
    return {};
  }
  loop_.post(step(&TlsConnection::read_turn));
  return {};
}

Result<void> TlsConnection::resume_reading() {
  if (may_read() && std::exchange(reader_idle_, false)) {
    loop_.post(step(&TlsConnection::read_turn));
  }
  return {};
}

Result<void> TlsConnection::write_turn() {
  std::size_t room = stream_->is_flushed() ? kTurnSize : 0;
  bool full = false;
  while (room > 0 && !full && take_queued()) {
    HITHER_ASSIGN(const std::size_t count, write_first(room));
    full = count == 0;
    room -= count;
    backlog_ -= count;
    sent_of_first_ += count;
    if (sent_of_first_ == size_of(sending_.front())) {
      sending_.pop_front();
      sent_of_first_ = 0;
    }
  }
  HITHER_ASSIGN(const bool flushed, stream_->flush());
  if (!flushed || full) {
    watch_->when_writable(step(&TlsConnection::write_turn));
  } else {
    const std::scoped_lock lock(mutex_);
    writer_idle_ = sending_.empty() && queued_.empty();
    if (!writer_idle_) {
      loop_.post(step(&TlsConnection::write_turn));
    }
  }
  return resume_reading();
}

/// Returns how many bytes the stream took.
Result<std::size_t> TlsConnection::write_first(std::size_t room) {
  if (const auto* range = std::get_if<FileRange>(&sending_.front())) {
    return stream_->write_file(*range->file, range->offset + sent_of_first_,
                               std::min(room, range->length - sent_of_first_));
  }
  const std::string_view whole = std::get<std::string>(sending_.front());
  const std::string_view bytes = whole.substr(sent_of_first_, room);
  HITHER_TRY(stream_->write(bytes));
  return bytes.size();
}

/// Returns whether `sending_` holds anything.
bool TlsConnection::take_queued() {
  if (sending_.empty()) {
    const std::scoped_lock lock(mutex_);
    sending_.swap(queued_);
  }
  return !sending_.empty();
}

}  // namespace

std::shared_ptr<Connection> make_connection(std::unique_ptr<TlsStream> stream, Peer peer,
                                            ConnectionLimits limits) {
  return std::make_shared<TlsConnection>(std::move(stream), std::move(peer), limits);
}

}  // namespace hither::net
