#pragma once

#include <mutex>

#include "base/thread_pool.h"
#include "net/listener.h"
#include "net/messages.h"
#include "support/expect.h"

namespace hither::proxy {

/// A relay on loopback between a proxy and its server, which stretches one round trip for as long as the test
/// likes: it holds the proxy's offer back until release().
class HeldOrigin {
 public:
  /// `server` dials with the proxy's certificate.
  HeldOrigin(const net::Authority& authority, net::Dial server)
      : server_(std::move(server)),
        listener_(must(net::Listener::start(
            authority, {.address = {.host = "127.0.0.1"}}, [this](const net::Arrival& arrival) {
              dialler_.post([this, near = arrival.connection] { relay(near); });
            }))) {}

  [[nodiscard]] const net::Address& address() const { return listener_->address(); }

  [[nodiscard]] bool holds_offer() const {
    const std::scoped_lock lock(hold_->mutex);
    return hold_->pass_on != nullptr;
  }

  /// Once it holds_offer().
  void release() const {
    const std::scoped_lock lock(hold_->mutex);
    hold_->released = true;
    std::exchange(hold_->pass_on, nullptr)();
  }

 private:
  using Link = std::shared_ptr<net::Connection>;

  struct Hold {
    std::mutex mutex;
    std::function<void()> pass_on;
    bool released = false;
  };

  void relay(const Link& near) const {
    const Link far = server_().value_or(nullptr);
    if (!far) {
      near->close();
      return;
    }
    const auto on_request = [far, hold = hold_](net::Frame frame) {
      const std::scoped_lock lock(hold->mutex);
      if (frame.verb == proto::VERB_OFFER_PROXY && !hold->released) {
        hold->pass_on = [far, frame] { far->send(frame); };
      } else {
        far->send(std::move(frame));
      }
    };
    near->send(net::make_frame(proto::VERB_UNKNOWN));
    far->start({.on_frame = [near](net::Frame frame) { near->send(std::move(frame)); },
                .on_close = [near](const Error&) { near->close(); }});
    near->start({.on_frame = on_request, .on_close = [far](const Error&) { far->close(); }});
  }

  const net::Dial server_;
  const std::shared_ptr<Hold> hold_ = std::make_shared<Hold>();
  ThreadPool dialler_{1};
  const std::unique_ptr<net::Listener> listener_;
};

}  // namespace hither::proxy
