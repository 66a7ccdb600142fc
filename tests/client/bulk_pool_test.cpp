#include "client/bulk_pool.h"

#include "client/rig.h"
#include "net/messages.h"

namespace hither::client {
namespace {

/// Loses the first request for chunks on any of its kind, and then hears nothing more.
class Dying final : public net::Connection {
 public:
  Dying(std::shared_ptr<net::Connection> real, std::atomic<int>& requests)
      : real_(std::move(real)), requests_(requests) {}

  void start(Callbacks callbacks) override { real_->start(std::move(callbacks)); }
  void send(net::Frame frame) override {
    if (frame.verb != proto::VERB_GET_CHUNKS || requests_++ != 0) {
      real_->send(std::move(frame));
    }
    requests_.notify_all();
  }
  void close() override { real_->close(); }
  void set_paused(bool paused) override { real_->set_paused(paused); }
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return real_->peer(); }

 private:
  std::shared_ptr<net::Connection> real_;
  std::atomic<int>& requests_;
};

TEST(BulkPool, ReplacesASilentConnectionUnderARequestThatWeighsNothing) {
  Rig rig;
  Wire& wire = rig.add_machine().wire;
  std::atomic<int> requests = 0;
  std::promise<Result<net::Frame>> reply;
  BulkPool pool([&]() -> Result<std::shared_ptr<net::Connection>> {
    HITHER_ASSIGN(auto real, wire.dial());
    return std::make_shared<Dying>(std::move(real), requests);
  });
  pool.request(net::make_frame(proto::VERB_GET_CHUNKS), 0,
               [&](Result<net::Frame> got) { reply.set_value(std::move(got)); });
  requests.wait(0);
  pool.replace_stuck(BootClock::now());
  EXPECT_OK(reply.get_future().get());
  EXPECT_EQ(requests, 2);
}

}  // namespace
}  // namespace hither::client
