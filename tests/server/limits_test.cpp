// What one session can make the coordinator hold.

#include "server/coordination.h"

namespace hither::server {
namespace {

using Limits = Coordination;

TEST_F(Limits, BatchOfTooManyOperationsClosesTheConnection) {
  EXPECT_OK(commit(ann, std::vector(16384, op::set_mode(file, 0600))));
  send(ann, ann.batch(std::vector(16385, op::set_mode(file, 0600))));
  EXPECT_TRUE(ann.link->closed);
}

TEST_F(Limits, TooManyWaitingRequestsAreRefusedAndTheRestAreServed) {
  std::uint64_t last = 0;
  for (int count = 0; count < 2048; ++count) {
    last = hand_over(bob, acquisition({want(file)}));
  }
  EXPECT_ERRNO(bob.reply(ask(bob, file)), ENOBUFS);
  give_back(ann);
  EXPECT_OK(bob.reply(last));
}

TEST_F(Limits, TooManyWaitingBytesAreRefusedForThatSessionOnly) {
  net::Frame large = acquisition({want(file)});
  large.payload.resize(17 * kMiB);
  EXPECT_ERRNO(bob.reply(send(bob, large)), kWaiting);
  EXPECT_ERRNO(bob.reply(send(bob, large)), ENOBUFS);
  must(connect(cat));
  EXPECT_ERRNO(cat.reply(send(cat, large)), kWaiting);
}

}  // namespace
}  // namespace hither::server
