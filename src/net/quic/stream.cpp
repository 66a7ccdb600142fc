// As with TCP, the methods of Connection only leave a note under the mutex and post to the session's thread.
#include "net/quic/stream.h"

#include <cstring>

#include "net/link_errors.h"
#include "net/quic/session.h"
#include "proto/wire.pb.h"

namespace hither::net::quic {
namespace {

constexpr std::size_t kTurnSize = 256 * kKiB;
constexpr std::size_t kPieceSize = 64 * kKiB;

/// A server learns of a stream only from its bytes, and has to speak first.
constexpr std::string_view kOpener{"\0", 1};

}  // namespace

bool changes_nothing(const Frame& frame) { return frame.verb == proto::VERB_GREET && !frame.is_reply; }

Stream::Stream(std::shared_ptr<Session> session, ConnectionLimits limits)
    : session_(std::move(session)),
      limits_(limits),
      expects_opener_(session_->is_server()),
      decoder_(limits.frame_size) {
  if (!expects_opener_) {
    outgoing_.add(std::string(kOpener));
    backlog_ = kOpener.size();
  }
}

std::shared_ptr<Stream> Stream::make_handle() {
  std::shared_ptr<Stream> handle(
      this, [self = shared_from_this()](Stream* /*same*/) mutable { std::exchange(self, nullptr)->close(); });
  const std::scoped_lock lock(mutex_);
  handle_ = handle;
  return handle;
}

void Stream::start(Callbacks callbacks) {
  if (recipient_.start(std::move(callbacks))) {
    const std::scoped_lock lock(mutex_);
    kept_handle_ = handle_.lock();
    post(&Stream::begin);
  }
}

void Stream::send(Frame frame) {
  Result<EncodedFrame> encoded = encode(std::move(frame));
  if (!encoded) {
    close_with(encoded.error());
    return;
  }
  const std::scoped_lock lock(mutex_);
  if (recipient_.is_closed()) {
    return;
  }
  for (std::string& part : *encoded) {
    if (!part.empty()) {
      backlog_ += part.size();
      queued_.push_back(std::move(part));
    }
  }
  has_queued_ = true;
  session_->wake();
}

void Stream::close() { close_with(closed_here()); }

void Stream::set_paused(bool paused) {
  if (paused_.exchange(paused) && !paused) {
    read_soon();
  }
}

Outflow Stream::outflow() {
  if (recipient_.is_closed()) {
    return Outflow::kIdle;
  }
  if (session_->is_stalled()) {
    return Outflow::kStalled;
  }
  return in_flight_ ? Outflow::kMoving : Outflow::kIdle;
}

Result<Proof> Stream::await_server(Instant deadline, const std::stop_token& stop) {
  Lock lock(mutex_);
  HITHER_TRY(await(lock, deadline, stop, [this] { return server_.has_value(); }));
  return server_.value();
}

Result<Frame> Stream::receive(Instant deadline, const std::stop_token& stop) {
  Lock lock(mutex_);
  awaited_ = true;
  read_soon();
  HITHER_TRY(await(lock, deadline, stop, [this] { return received_.has_value(); }));
  return std::exchange(received_, std::nullopt).value();
}

Result<void> Stream::await(Lock& lock, Instant deadline, const std::stop_token& stop,
                           const std::function<bool()>& done) {
  changed_.wait_for(lock, stop, deadline - BootClock::now(),
                    [&] { return done() || recipient_.is_closed(); });
  if (done()) {
    return {};
  }
  if (recipient_.is_closed()) {
    return fail(recipient_.reason());
  }
  return fail(stop.stop_requested() ? ECANCELED : ETIMEDOUT);
}

void Stream::note_server(const Proof& proof) {
  const std::scoped_lock lock(mutex_);
  server_ = proof;
  changed_.notify_all();
}

void Stream::note_received(std::string_view bytes) {
  if (recipient_.is_closed() || bytes.empty()) {
    return;
  }
  if (std::exchange(expects_opener_, false)) {
    if (!bytes.starts_with(kOpener)) {
      close_with({.code = EPROTO, .message = "the peer opened a stream of an unknown kind"});
      return;
    }
    bytes.remove_prefix(kOpener.size());
  }
  if (incoming_.empty() || incoming_.back().size() + bytes.size() > kPieceSize) {
    incoming_.emplace_back();
  }
  incoming_.back() += bytes;
  read_soon();
}

void Stream::note_sent(std::size_t count) {
  outgoing_.note_sent(count);
  in_flight_ = outgoing_.in_flight() != 0;
}

void Stream::note_acknowledged(std::size_t count) {
  outgoing_.note_acknowledged(count);
  in_flight_ = outgoing_.in_flight() != 0;
  if (backlog_.fetch_sub(count) > limits_.backlog) {
    read_soon();
  }
}

void Stream::note_end(const Error& why) {
  shut = true;
  if (!ended_) {
    ended_ = why;
    read_soon();
  }
}

void Stream::read_soon() {
  if (!read_posted_.exchange(true)) {
    post(&Stream::read_turn);
  }
}

SendBuffer& Stream::outgoing() {
  if (has_queued_) {
    const std::scoped_lock lock(mutex_);
    has_queued_ = false;
    for (; !queued_.empty(); queued_.pop_front()) {
      outgoing_.add(std::move(queued_.front()));
    }
  }
  return outgoing_;
}

void Stream::post(void (Stream::*method)()) {
  session_->loop().post([self = shared_from_this(), method] { (*self.*method)(); });
}

void Stream::close_with(const Error& error) {
  if (recipient_.close(error)) {
    const std::scoped_lock lock(mutex_);
    changed_.notify_all();
    post(&Stream::finish);
  }
}

/// One that was closed before it started still owes its on_close.
void Stream::begin() { recipient_.is_closed() ? finish() : read_turn(); }

void Stream::finish() {
  session_->drop(*this);
  incoming_.clear();
  decoded_.reset();
  Lock lock(mutex_);
  queued_.clear();
  const std::shared_ptr<Stream> handle = std::move(kept_handle_);
  lock.unlock();
  recipient_.finish();
}

void Stream::read_turn() {
  read_posted_ = false;
  std::size_t taken = 0;
  // Counts inflated bytes, because a few small frames can be a great deal of work.
  std::size_t delivered = 0;
  while (may_deliver() && delivered < kTurnSize && (decoded_ || !incoming_.empty())) {
    if (!decoded_) {
      const Result<std::size_t> count = decode();
      if (!count) {
        close_with(count.error());
        return;
      }
      taken += *count;
    } else if (session_->is_established() || changes_nothing(*decoded_)) {
      delivered += kFrameHeaderSize + decoded_->message.size() + decoded_->payload.size();
      deliver(std::exchange(decoded_, std::nullopt).value());
    } else {
      break;
    }
  }
  if (taken != 0) {
    last_heard_ = BootClock::now();
    session_->make_room(*this, taken);
  }
  if (delivered >= kTurnSize) {
    read_soon();
    return;
  }
  if (ended_ && (incoming_.empty() || (has_reader() && !may_deliver()) || !session_->is_established())) {
    close_with(*ended_);
  }
}

/// Returns how many of the incoming bytes it took.
Result<std::size_t> Stream::decode() {
  const std::span<char> space = decoder_.space();
  const std::string_view bytes = std::string_view(incoming_.front()).substr(taken_of_first_, space.size());
  const std::size_t count = bytes.size();
  std::memcpy(space.data(), bytes.data(), count);
  taken_of_first_ += count;
  if (taken_of_first_ == incoming_.front().size()) {
    incoming_.pop_front();
    taken_of_first_ = 0;
  }
  HITHER_ASSIGN(decoded_, decoder_.advance(count));
  return count;
}

bool Stream::has_reader() {
  const std::scoped_lock lock(mutex_);
  return recipient_.has_started() || awaited_;
}

bool Stream::may_deliver() {
  return has_reader() && !recipient_.is_closed() && !paused_ && backlog_ <= limits_.backlog;
}

void Stream::deliver(Frame frame) {
  if (recipient_.has_started()) {
    recipient_.deliver(std::move(frame));
    return;
  }
  const std::scoped_lock lock(mutex_);
  awaited_ = false;
  received_ = std::move(frame);
  changed_.notify_all();
}

}  // namespace hither::net::quic
