#include "net/recipient.h"

namespace hither::net {

bool Recipient::start(Connection::Callbacks callbacks) {
  auto shared = std::make_shared<Connection::Callbacks>(std::move(callbacks));
  const std::scoped_lock lock(mutex_);
  callbacks_.swap(shared);
  return !started_.exchange(true);
}

bool Recipient::close(const Error& why) {
  const std::scoped_lock lock(mutex_);
  if (closed_) {
    return false;
  }
  reason_ = why;
  closed_ = true;
  return true;
}

void Recipient::deliver(Frame frame) {
  std::unique_lock lock(mutex_);
  const std::shared_ptr<Connection::Callbacks> current = callbacks_;
  lock.unlock();
  current->on_frame(std::move(frame));
}

void Recipient::finish() {
  std::unique_lock lock(mutex_);
  const std::shared_ptr<Connection::Callbacks> last = std::move(callbacks_);
  lock.unlock();
  if (last && last->on_close) {
    last->on_close(reason_);
  }
}

}  // namespace hither::net
