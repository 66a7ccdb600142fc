// With no cache, every call goes to the server.

#include "base/file.h"
#include "chunk/samples.h"
#include "client/rig.h"

namespace hither::client {
namespace {

struct NoCache : testing::Test {
  void TearDown() override { rig.check(); }

  Rig rig;
  Machine& ann = rig.add_machine({.no_cache = true});
  Machine& bob = rig.add_machine();
};

TEST_F(NoCache, EveryLookIsOneRoundTripHoweverOftenItIsMade) {
  const File file = ann.open("f");
  Watchdog call;
  const InodeId inode = ann.stat("f").inode;
  const std::vector<std::function<void()>> calls{
      [&] { ann.stat("f"); },
      [&] { ann.stat("absent"); },
      [&] { must(get_attributes(ann.core(), call, inode)); },
      [&] { must(list_extended_attributes(ann.core(), call, inode)); },
      [&] { must(list(ann.core(), call, kRootInode, 0, [](const ListedEntry&) { return true; })); },
      [&] { must(file.read(0, 1)); }};
  for (int round = 0; round < 3; ++round) {
    for (const auto& look : calls) {
      const int asked = ann.wire.sent(proto::VERB_ACQUIRE);
      look();
      EXPECT_EQ(ann.wire.sent(proto::VERB_ACQUIRE), asked + 1) << &look - calls.data();
    }
  }
  EXPECT_EQ(ann.stat("f").valid_until, Instant());
  EXPECT_EQ(ann.stat("absent").valid_until, Instant());
}

TEST_F(NoCache, EveryWriteIsOneRoundTripAndOutlastsItsMachine) {
  {
    const File file = ann.open("f");
    const int asked = ann.wire.sent(proto::VERB_ACQUIRE);
    const int commits = ann.wire.sent(proto::VERB_COMMIT);
    for (int index = 0; index < 5; ++index) {
      ASSERT_OK(file.write(0, "x", {.append = true}));
      EXPECT_EQ(ann.status().unsent_changes, 0U);
    }
    EXPECT_EQ(ann.wire.sent(proto::VERB_COMMIT), commits + 5);
    EXPECT_EQ(ann.wire.sent(proto::VERB_ACQUIRE), asked);
  }
  EXPECT_TRUE(eventually([&] { return ann.status().leases == 0; }));
  EXPECT_EQ(bob.read("f"), "xxxxx");
  EXPECT_EQ(ann.status().recalls, 0U);
}

TEST_F(NoCache, EveryReadFetchesItsOwnBytesAndNoOthers) {
  constexpr std::size_t kStep = 64 * kKiB;
  const std::string bytes = chunk::noise(4 * kStep, 1);
  ann.write("f", bytes);
  bob.write("neighbour", chunk::noise(kStep, 2));
  must(bob.sync());
  const File file = ann.open("f");
  for (std::size_t index = 0; index < 8; ++index) {
    const std::size_t offset = index % 4 * kStep;
    EXPECT_TRUE(must(file.read(offset, kStep)) == bytes.substr(offset, kStep));
    EXPECT_EQ(ann.wire.sent(proto::VERB_GET_CHUNKS), static_cast<int>(index) + 1);
    EXPECT_EQ(ann.status().chunk_bytes_fetched / kStep, index + 1);
  }
  EXPECT_TRUE(list_folder(ann.folders.cache).value_or(std::vector<std::string>()).empty());
}

TEST_F(NoCache, StaysCoherentWithAClientThatCaches) {
  const File file = ann.open("f");
  for (const std::string text : {"one", "two"}) {
    bob.write("f", text);
    EXPECT_EQ(must(file.read(0, 3)), text);
    ASSERT_OK(file.write(0, "ann"));
    EXPECT_EQ(bob.read("f"), "ann");
  }
  ASSERT_OK(file.lock());
  EXPECT_ERRNO(bob.open("f").lock(), EAGAIN);
  bob.remove("f");
  EXPECT_EQ(ann.stat("f").inode, kNoInode);
  EXPECT_EQ(must(file.read(0, 3)), "ann");
}

}  // namespace
}  // namespace hither::client
