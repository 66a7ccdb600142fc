#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <span>
#include <string>
#include <string_view>
#include <utility>

namespace hither::net::quic {

/// A stream's bytes until the peer has acknowledged them. They never move, because ngtcp2 sends them again
/// from where they are. Not thread-safe.
class SendBuffer {
 public:
  /// `part` must not be empty.
  void add(std::string part) {
    unsent_ += part.size();
    parts_.push_back(std::move(part));
  }

  /// Fills `into` with the next bytes to send, and returns the part that it filled.
  [[nodiscard]] std::span<std::string_view> peek(std::span<std::string_view> into) const {
    const std::size_t count = std::min(into.size(), parts_.size() - next_);
    for (std::size_t index = 0; index < count; ++index) {
      into[index] = std::string_view(parts_[next_ + index]).substr(index == 0 ? sent_of_next_ : 0);
    }
    return into.first(count);
  }

  void note_sent(std::size_t count) {
    unsent_ -= count;
    in_flight_ += count;
    for (sent_of_next_ += count; next_ < parts_.size() && sent_of_next_ >= parts_[next_].size(); ++next_) {
      sent_of_next_ -= parts_[next_].size();
    }
  }

  /// The oldest `count` bytes in flight have arrived.
  void note_acknowledged(std::size_t count) {
    in_flight_ -= count;
    for (acknowledged_ += count; next_ > 0 && acknowledged_ >= parts_.front().size(); --next_) {
      acknowledged_ -= parts_.front().size();
      parts_.pop_front();
    }
  }

  /// All counts as unsent again. Only while nothing has been acknowledged.
  void rewind() {
    unsent_ += std::exchange(in_flight_, 0);
    next_ = sent_of_next_ = 0;
  }

  [[nodiscard]] std::size_t unsent() const { return unsent_; }
  [[nodiscard]] std::size_t in_flight() const { return in_flight_; }

 private:
  std::deque<std::string> parts_;
  std::size_t next_ = 0;
  std::size_t sent_of_next_ = 0;
  std::size_t acknowledged_ = 0;  ///< Of the first part.
  std::size_t unsent_ = 0;
  std::size_t in_flight_ = 0;
};

}  // namespace hither::net::quic
