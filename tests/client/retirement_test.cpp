#include <gmock/gmock.h>

#include <atomic>
#include <future>

#include "client/rig.h"
#include "net/messages.h"

namespace hither::client {
namespace {

struct CountingCache final : FrontCache {
  void expire(std::span<const InodeId> /*inodes*/) override {}
  void expire_all() override { ++emptied; }

  std::atomic<int> emptied = 0;
};

struct Retirement : testing::Test {
  CountingCache front;
  Rig rig;
  Machine& ann = rig.add_machine();
  Watchdog call;
};

TEST_F(Retirement, FailsEveryCallAndEmptiesTheFrontCache) {
  set_front_cache(ann.core(), &front);
  const File file = ann.open("file");
  ASSERT_OK(file.write(0, "cached"));
  rig.retire_volume();
  ASSERT_TRUE(eventually([&] { return front.emptied == 1; }));
  const Status status = ann.status();
  EXPECT_TRUE(status.ended);
  EXPECT_THAT(status.problem, testing::HasSubstr("retired"));
  EXPECT_EQ(status.unsent_changes, 0U);
  EXPECT_ERRNO(file.read(0, 9), net::kRetired);
  EXPECT_ERRNO(file.write(0, "more"), net::kRetired);
  EXPECT_ERRNO(look_up(ann.core(), call, kRootInode, "file"), net::kRetired);
}

TEST_F(Retirement, EndsAReadThatWaitsForAChunk) {
  ann.write("file", "far away");
  ASSERT_OK(ann.close());
  Machine& bob = rig.add_machine();
  const File file = bob.open("file");
  bob.wire.hold(proto::VERB_GET_CHUNKS);
  auto read = std::async(std::launch::async, [&] { return file.read(0, 9); });
  bob.wire.await_held();
  rig.retire_volume();
  EXPECT_ERRNO(read.get(), net::kRetired);
}

TEST(RetirementOutOfReach, KeepsTheJournalOfUnsentChanges) {
  Rig rig(std::chrono::milliseconds(500));
  Machine& ann = rig.add_machine();
  ann.wire.hold(proto::VERB_COMMIT);
  ann.write("file", "unsent");
  ann.wire.unplug();
  rig.retire_volume();
  ann.wire.set_plugged(true);
  EXPECT_ERRNO(ann.sync(), net::kRetired);
  EXPECT_ERRNO(ann.close(), net::kRetired);

  rig.revive_volume();
  ann.mount();
  EXPECT_EQ(ann.read("file"), "unsent");
}

}  // namespace
}  // namespace hither::client
