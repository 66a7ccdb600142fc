#include "server/commanding.h"

namespace hither::server {
namespace {

struct Cloning : Commanding {
  std::uint64_t references(const std::string& content) {
    return coordinator->index()
        .find(chunk::Digest::of(content).view())
        .value_or(proto::ChunkLocation())
        .references();
  }
};

TEST_F(Cloning, SharesChunksAndThenGoesItsOwnWay) {
  put("from/a", "a");
  put("from/deep/er/b", "bb");
  put("from/empty", "");
  const Listing original = read_tree("from");
  const std::uint64_t stored = coordinator->summary().stored_bytes;
  const proto::Outcome outcome = must(run(cloning("from", "to")));
  EXPECT_EQ(outcome.amount().inodes(), 6U);
  EXPECT_EQ(read_tree("to"), original);
  EXPECT_EQ(references("bb"), 2U);
  EXPECT_EQ(coordinator->summary().stored_bytes, stored);
  EXPECT_EQ(coordinator->summary().bytes, 6U);
  EXPECT_EQ(coordinator->summary().inodes, 13U);

  change(write(inode_at("to/a"), 0, "A"), "A");
  EXPECT_EQ(read_tree("from"), original);
  EXPECT_EQ(content_of(item_at("to/a")), "A");
}

TEST_F(Cloning, CopiesEverySpanOfALargeFile) {
  std::string expected;
  for (std::uint64_t span = 0; span < 40; ++span) {
    change(write(file, 2 * span * kSpan, std::to_string(span)), std::to_string(span));
    expected += std::to_string(span);
  }
  must(run(cloning("file", "copy")));
  EXPECT_EQ(content_of(item_at("copy")), expected);
  EXPECT_EQ(item_at("copy").record().size(), item_at("file").record().size());
}

TEST_F(Cloning, KeepsTheLinksThatLieInside) {
  put("from/a", "a");
  change(op::link(inode_at("from"), "b", inode_at("from/a")));
  change(op::link(kRoot, "outside", inode_at("from/a")));
  must(run(cloning("from", "to")));
  EXPECT_EQ(inode_at("to/a"), inode_at("to/b"));
  EXPECT_EQ(item_at("to/a").record().links(), 2U);
  EXPECT_EQ(item_at("from/a").record().links(), 3U);
  EXPECT_EQ(references("a"), 2U);
}

TEST_F(Cloning, WorksOutOfASnapshotIntoItsOwnFolder) {
  put("w/a", "old");
  must(run(snapshot("w", "s")));
  put("w/a", "new");
  must(run(cloning("w/.snapshots/s", "w/then")));
  EXPECT_EQ(read_tree("w"), (Listing{{"a", "new"}, {"then", "/"}, {"then/a", "old"}}));
  EXPECT_ERRNO(look_up("w/then/.snapshots"), ENOENT);
}

TEST_F(Cloning, BadPlacesChangeNothing) {
  put("w/deep/a", "a");
  must(run(snapshot("w", "s")));
  const kv::Version before = version();
  EXPECT_ERRNO(run(cloning("w", "w/deep/copy")), EINVAL);
  EXPECT_ERRNO(run(cloning("", "copy")), EINVAL);
  EXPECT_ERRNO(run(cloning("w/.snapshots", "copy")), EINVAL);
  EXPECT_ERRNO(run(cloning("w", "file")), EEXIST);
  EXPECT_ERRNO(run(cloning("none", "copy")), ENOENT);
  EXPECT_ERRNO(run(cloning("file", "w/.snapshots/s/copy")), EROFS);
  EXPECT_EQ(version(), before);
}

TEST_F(Cloning, IsOfTheMomentAtWhichItBegan) {
  put("from/a", "old");
  const InodeId inode = inode_at("from/a");
  const Pending pending = start(cloning("from", "to"));
  answer_flushes(ann);
  const std::shared_ptr<Job> job = coordinator->take_job();
  change(write(inode, 0, "new"), "new");
  EXPECT_ERRNO(look_up("to"), ENOENT);
  job->work();
  coordinator->finish_job(job);
  pass(0s);
  settle();
  EXPECT_OK(*pending);
  EXPECT_EQ(read_tree("to"), (Listing{{"a", "old"}}));
}

TEST_F(Cloning, NeverReplacesANameThatWasTakenMeanwhile) {
  put("from/a", "a");
  const Pending pending = start(cloning("from", "to"));
  answer_flushes(ann);
  const std::shared_ptr<Job> job = coordinator->take_job();
  put("to", "mine");
  job->work();
  coordinator->finish_job(job);
  pass(0s);
  EXPECT_ERRNO(*pending, EEXIST);
  EXPECT_EQ(content_of(item_at("to")), "mine");
  EXPECT_EQ(coordinator->summary().inodes, 4U);
}

TEST_F(Cloning, ComesUnderAQuotaThatWasSetMeanwhile) {
  put("from/a", "abc");
  put("team/b", "b");
  const Pending pending = start(cloning("from", "team/to"));
  answer_flushes(ann);
  const std::shared_ptr<Job> job = coordinator->take_job();
  must(run(limit("team", 100)));
  job->work();
  coordinator->finish_job(job);
  pass(0s);
  settle();
  EXPECT_OK(*pending);
  EXPECT_EQ(item_at("team/to/a").record().quota(), raw(inode_at("team")));
  EXPECT_EQ(must(run(limit("team", 100))).quotas(0).quota().usage().bytes(), 4U);
}

}  // namespace
}  // namespace hither::server
