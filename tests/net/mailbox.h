#pragma once

#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>

#include "net/connection.h"

namespace hither::net {

/// Carries values from network threads to a test. Copies share one queue.
template <typename Value>
class Mailbox {
 public:
  void put(Value value) const {
    const std::scoped_lock lock(state_->mutex);
    state_->values.push_back(std::move(value));
    state_->filled.notify_one();
  }

  Value take() {
    std::unique_lock lock(state_->mutex);
    state_->filled.wait(lock, [this] { return !state_->values.empty(); });
    Value value = std::move(state_->values.front());
    state_->values.pop_front();
    return value;
  }

  [[nodiscard]] std::size_t size() const {
    const std::scoped_lock lock(state_->mutex);
    return state_->values.size();
  }

 private:
  struct State {
    std::mutex mutex;
    std::condition_variable filled;
    std::deque<Value> values;
  };

  std::shared_ptr<State> state_ = std::make_shared<State>();
};

/// A started connection, with all that it reports.
struct End {
  explicit End(std::shared_ptr<Connection> started) : connection(std::move(started)) {
    connection->start({.on_frame = [box = frames](Frame frame) { box.put(std::move(frame)); },
                       .on_close = [box = closes](Error error) { box.put(std::move(error)); }});
  }
  End(const End&) = delete;
  End& operator=(const End&) = delete;
  ~End() { connection->close(); }

  std::shared_ptr<Connection> connection;
  Mailbox<Frame> frames;
  Mailbox<Error> closes;
};

}  // namespace hither::net
