#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <mutex>
#include <optional>

#include "proto/wire.pb.h"
#include "server/sessions/session.h"

namespace hither::server {

class Attachment;

/// A frame on its way to whoever answers it.
struct Request {
  std::shared_ptr<Attachment> from;
  net::Frame frame;
  std::shared_ptr<void> in_hand;
};

/// A connection, which is not read from while too many of its requests are in hand. Thread-safe.
class Attachment {
 public:
  explicit Attachment(Link link) : link_(std::move(link)) {}

  [[nodiscard]] const Link& link() const { return link_; }
  [[nodiscard]] const net::Peer& peer() const { return link_->peer(); }

  /// For each frame, on the connection's thread.
  void note_arrival(const net::Frame& frame) {
    if (frame.verb != proto::VERB_PUT_CHUNKS) {
      last_other_frame_ = link_->last_heard();
    }
    has_session_ = has_session_ || frame.verb == proto::VERB_OPEN_SESSION;
  }

  /// When it was last heard, if that was in an upload.
  [[nodiscard]] std::optional<Instant> upload_heard() const {
    const Instant heard = link_->last_heard();
    return !has_session_ && heard > last_other_frame_.load() ? std::optional(heard) : std::nullopt;
  }

  /// Counts the frame as in hand for as long as the result lives.
  static Request admit(const std::shared_ptr<Attachment>& self, net::Frame frame) {
    // A request for chunks is small, but its answer is not.
    const std::size_t least = frame.verb == proto::VERB_GET_CHUNKS ? kMiB : 4 * kKiB;
    const auto cost = static_cast<std::int64_t>(std::max(least, frame.message.size() + frame.payload.size()));
    self->add(cost);
    return {.from = self, .frame = std::move(frame), .in_hand = {nullptr, [self, cost](void*) {
                                                                   self->add(-cost);
                                                                 }}};
  }

  /// Set before the coordinator hears of it.
  std::atomic<bool> closed = false;

  /// How many of its frames are in the CommitStage.
  std::atomic<unsigned> staged = 0;

 private:
  static constexpr auto kMaximumInHand = static_cast<std::int64_t>(16 * kMiB);

  void add(std::int64_t cost) {
    const std::scoped_lock lock(mutex_);
    const bool was_full = in_hand_ > kMaximumInHand;
    in_hand_ += cost;
    if (was_full != (in_hand_ > kMaximumInHand)) {
      link_->set_paused(!was_full);
    }
  }

  Link link_;
  std::atomic<bool> has_session_ = false;
  std::atomic<Instant> last_other_frame_;  // Bytes heard after this are part of an upload.
  std::mutex mutex_;
  std::int64_t in_hand_ = 0;
};

}  // namespace hither::server
