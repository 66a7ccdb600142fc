#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <mutex>

#include "proto/wire.pb.h"
#include "server/sessions/session.h"

namespace hither::server {

/// A connection, which is not read from while too many of its requests are in hand. Thread-safe.
class Attachment {
 public:
  explicit Attachment(Link link) : link_(std::move(link)) {}

  [[nodiscard]] const Link& link() const { return link_; }
  [[nodiscard]] const net::Peer& peer() const { return link_->peer(); }

  /// Counts a frame as in hand for as long as the result lives.
  static std::shared_ptr<void> admit(const std::shared_ptr<Attachment>& self, const net::Frame& frame) {
    // A request for chunks is small, but its answer is not.
    const std::size_t least = frame.verb == proto::VERB_GET_CHUNKS ? kMiB : 4 * kKiB;
    const auto cost = static_cast<std::int64_t>(std::max(least, frame.message.size() + frame.payload.size()));
    self->add(cost);
    return {nullptr, [self, cost](void*) { self->add(-cost); }};
  }

  std::atomic<bool> has_session = false;

  /// Set before the coordinator hears of it.
  std::atomic<bool> closed = false;

  /// How many of its frames are in the CommitStage.
  std::atomic<unsigned> staged = 0;

  /// Bytes heard after this are part of an upload.
  std::atomic<Instant> last_other_frame;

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
  std::mutex mutex_;
  std::int64_t in_hand_ = 0;
};

/// A frame on its way to whoever answers it.
struct Request {
  std::shared_ptr<Attachment> from;
  net::Frame frame;
  std::shared_ptr<void> in_hand;
};

}  // namespace hither::server
