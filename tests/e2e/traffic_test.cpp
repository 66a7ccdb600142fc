// What work costs in round trips and bytes, and that the caches and limits that save them keep it right.
#include "e2e/fixtures.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

using Traffic = OneMount;
using Limits = WithFuse;

void make_thousand_files(const Path& top) {
  for (int folder = 0; folder < 100; ++folder) {
    make_folder(top / numbered("folder", folder));
    for (int file = 0; file < 10; ++file) {
      put(top / numbered("folder", folder) / numbered("file", file), numbered("text", folder * 10 + file));
    }
  }
}

TEST_F(Traffic, ThousandFilesInHundredNewFoldersWaitAtMostFiveTimes) {
  const std::uint64_t before = client().count("server_waits");
  make_thousand_files(root_);
  EXPECT_LE(client().count("server_waits") - before, 5U);
}

TEST_F(Traffic, RemovingAColdTreeDoesNotWaitOnceAFolder) {
  make_folder(root_ / "tree");
  make_thousand_files(root_ / "tree");
  client().remount();
  must_run({.words = {"rm", "-r", (root_ / "tree").text()}});
  EXPECT_LE(client().count("server_waits"), 20U);
  EXPECT_EQ(names_in(root_), Names());
}

TEST_F(Traffic, ReadingATreeAgainNeverWaits) {
  make_thousand_files(root_);
  client().remount();
  const std::string tree = describe_tree(root_);
  const std::uint64_t before = client().count("server_waits");
  EXPECT_EQ(describe_tree(root_), tree);
  EXPECT_EQ(client().count("server_waits"), before);
}

TEST_F(Traffic, InsertingAByteIntoABigFileSendsLittle) {
  std::string bytes = random_bytes(100 * kMiB);
  put(root_ / "big", bytes);
  client().sync();
  const std::uint64_t before = client().count("chunk_bytes_sent");
  EXPECT_GE(before, bytes.size());

  bytes.insert(10 * kMiB, "!");
  put(root_ / "big", bytes);
  client().sync();
  EXPECT_LT(client().count("chunk_bytes_sent") - before, 20'000'000U);
  EXPECT_EQ(summary(get(mount_client().root() / "big")), summary(bytes));
}

TEST_F(Traffic, OverwritingSendsOnlyTheNewBytesAndFetchesNothing) {
  put(root_ / "file", random_bytes(8 * kMiB));
  client().unmount();
  client().delete_cache();
  client().mount();
  put(must_open(root_ / "file", O_WRONLY), 3 * kMiB + 1, random_bytes(1000, 2));
  client().sync();
  EXPECT_LT(client().count("chunk_bytes_sent"), 4 * kKiB);
  EXPECT_EQ(client().count("chunk_bytes_fetched"), 0U);
}

TEST_F(Traffic, CopyFileRangeMovesNoData) {
  const std::string bytes = random_bytes(12 * kMiB);
  put(root_ / "from", bytes);
  client().unmount();
  client().delete_cache();
  client().mount();
  EXPECT_EQ(must(copy_range(must_open(root_ / "from", O_RDONLY), 5,
                            must_open(root_ / "to", O_WRONLY | O_CREAT), 0, std::ssize(bytes))),
            std::ssize(bytes) - 5);
  client().sync();
  EXPECT_EQ(client().count("chunk_bytes_sent"), 0U);
  EXPECT_EQ(client().count("chunk_bytes_fetched"), 0U);
  must(sys(unlink(root_ / "from")));
  EXPECT_EQ(summary(get(root_ / "to")), summary(bytes.substr(5)));
}

TEST_F(Traffic, ASmallReadFetchesFarLessThanAChunk) {
  const std::string bytes = random_bytes(16 * kMiB);
  put(root_ / "file", bytes);
  const Client& reader = mount_client();
  EXPECT_EQ(get(must_open(reader.root() / "file", O_RDONLY), 9 * kMiB, 100), bytes.substr(9 * kMiB, 100));
  EXPECT_LT(reader.count("chunk_bytes_fetched"), kMiB);
}

TEST_F(Traffic, ARemountFetchesNoChunkThatWasWrittenOrReadBefore) {
  const std::string bytes = random_bytes(20 * kMiB);
  put(root_ / "file", bytes);
  Client& reader = mount_client();
  EXPECT_EQ(summary(get(reader.root() / "file")), summary(bytes));
  EXPECT_GE(reader.count("chunk_bytes_fetched"), bytes.size());

  for (Client* next : {&client(), &reader}) {
    next->remount();
    EXPECT_EQ(summary(get(next->root() / "file")), summary(bytes));
    EXPECT_EQ(next->count("chunk_bytes_fetched"), 0U) << next->root().text();
  }
}

TEST_F(Traffic, ReadingAfterWarmFetchesNothing) {
  make_folder(root_ / "tree");
  make_thousand_files(root_ / "tree");
  put(root_ / "tree/big", random_bytes(12 * kMiB));
  const std::string tree = describe_tree(root_ / "tree");
  client().unmount();
  client().delete_cache();
  client().mount();
  const std::string report = must_run(client().command({"warm", (root_ / "tree").text()}));
  EXPECT_TRUE(report.starts_with("1001 files")) << report;

  const std::uint64_t fetched = client().count("chunk_bytes_fetched");
  const std::uint64_t waits = client().count("server_waits");
  EXPECT_GE(fetched, 12 * kMiB);
  EXPECT_EQ(describe_tree(root_ / "tree"), tree);
  EXPECT_EQ(client().count("chunk_bytes_fetched"), fetched);
  EXPECT_EQ(client().count("server_waits"), waits);
}

TEST_F(Traffic, ADamagedCacheFileIsFetchedAgain) {
  const std::string bytes = random_bytes(6 * kMiB);
  put(root_ / "file", bytes);
  client().unmount();
  damage_files_over(4 * kKiB, client().cache());
  client().mount();
  EXPECT_EQ(summary(get(root_ / "file")), summary(bytes));
  EXPECT_GT(client().count("chunk_bytes_fetched"), 0U);
}

TEST_F(Limits, TinyCachesAndDirtySizeStillGiveRightResults) {
  start_server();
  Client& small =
      mount_client({.flags = {"--dirty-size", "1M", "--cache-size", "1M", "--memory-size", "1M"}});
  const Path local = local_folder("local");
  for (const Path& top : {local, small.root()}) {
    put(top / "big", random_bytes(24 * kMiB));
    for (int index = 0; index < 40; ++index) {
      const std::string bytes = random_bytes(100'000, 2U + index);
      put(top / numbered("small", index), bytes);
      put(must_open(top / "big", O_WRONLY), index * 555'555UL, bytes);
    }
  }
  EXPECT_EQ(describe_tree(small.root()), describe_tree(local));
  small.remount();
  EXPECT_EQ(describe_tree(small.root()), describe_tree(local));
  EXPECT_GT(small.count("chunk_bytes_fetched"), 20 * kMiB);
}

class Compression : public WithFuse, public ::testing::WithParamInterface<const char*> {};

TEST_P(Compression, KeepsTheBytesAndSendsFewerOfThoseThatShrink) {
  const std::string codec = GetParam();
  must_run(start_server().command({"volume", "create", "packed", "--compression", codec}));
  Client& writer = new_client();
  writer.join(server().invite({"--volume", "packed"}));
  writer.mount();
  std::string text;
  for (int line = 0; text.size() < 3 * kMiB; ++line) {
    text += numbered("\nthe same words over and over again, and then a number: ", line);
  }
  put(writer.root() / "text", text);
  writer.sync();
  EXPECT_EQ(writer.count("chunk_bytes_sent") < text.size() / 2, codec != "none");

  const std::string mixed = random_bytes(kMiB) + text;
  put(writer.root() / "mixed", mixed);
  writer.unmount();
  writer.delete_cache();
  writer.mount();
  EXPECT_EQ(summary(get(writer.root() / "text")), summary(text));
  EXPECT_EQ(summary(get(writer.root() / "mixed")), summary(mixed));
}

INSTANTIATE_TEST_SUITE_P(Each, Compression, ::testing::Values("lz4", "zstd", "snappy", "none"),
                         [](const auto& named) { return std::string(named.param); });

}  // namespace
}  // namespace hither::e2e
