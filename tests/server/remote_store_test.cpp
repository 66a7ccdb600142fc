// The coordinator on a metadata store whose every read is a round trip, and can fail.

#include "server/commanding.h"

namespace hither::server {
namespace {

struct RemoteMetadata : Commanding {
  RemoteMetadata() { store.remote = true; }
  void TestBody() override {}

  /// Leaves a tree with a snapshot and a quota, cold caches, and Ann with a session that must recover.
  void furnish() {
    SetUp();
    put("top/a", "a");
    put("top/deep/b", "bb");
    must(run(snapshot("top", "then")));
    must(run(limit("top", kMiB)));
    put("top/a", "changed");
    put("top/extra/c", "c");
    remove("top/deep", "b");
    top = inode_at("top");
    must(restart());
    recover(bob);
    must(connect(ann));
  }

  /// False if the group fails.
  bool finish() {
    for (std::shared_ptr<Job> job; coordinator->finish_group();) {
      job = coordinator->take_job();
      if (!job) {
        return true;
      }
      job->work();
      coordinator->finish_job(job);
    }
    return false;
  }

  /// The errno of the answer. EAGAIN if the asker is hung up on, and so will ask again.
  int answer_to(const proto::Command& command) {
    recover(ann);
    store.failing_read = store.reads + failing;
    const auto outcome = std::make_shared<Result<proto::Outcome>>(fail(kWaiting));
    coordinator->run(command, this, [outcome](Result<proto::Outcome> given) { *outcome = std::move(given); });
    const bool committed = finish();
    const int code = *outcome ? 0 : outcome->error().code;
    return code == kWaiting && !committed ? EAGAIN : code;
  }

  int answer_to(const Actor& actor, const net::Frame& frame) {
    store.failing_read = store.reads + failing;
    const std::uint64_t request = hand_over(actor, frame);
    const bool committed = finish();
    const auto reply = std::ranges::find(actor.link->frames, request, &net::Frame::request_id);
    if (reply == actor.link->frames.end()) {
      return !committed || actor.link->closed ? EAGAIN : kWaiting;
    }
    return reply->is_failure ? EIO : 0;
  }

  std::size_t failing = 0;
  InodeId top{};
};

/// Fails the request's first read, then its second, and so on until it has no more.
void expect_no_answer_if_any_read_fails(const std::function<int(RemoteMetadata&)>& ask) {
  for (std::size_t failing = 1;; ++failing) {
    RemoteMetadata volume;
    volume.furnish();
    volume.failing = failing;
    const int code = ask(volume);
    const bool has_failed = volume.store.reads >= volume.store.failing_read;
    EXPECT_EQ(code, has_failed ? EAGAIN : 0) << "read " << failing;
    if (!has_failed) {
      EXPECT_GT(failing, 1U);
      return;
    }
  }
}

TEST_F(RemoteMetadata, NoCommandIsAnsweredFromAFailedRead) {
  proto::Command listing = at("top/.snapshots/then/deep");
  listing.mutable_describe()->set_list_from(0);
  proto::Command comparison = at("top");
  comparison.mutable_compare()->set_snapshot("then");
  proto::Command quotas = at("top/.snapshots/then");
  quotas.set_get_quotas(true);
  for (const proto::Command& command :
       {listing, comparison, quotas, snapshot("top", "now"), restoration("top", "then"),
        cloning("top", "copy"), limit("top/extra", kKiB), publication("top/new/file", "")}) {
    SCOPED_TRACE(command.kind_case());
    expect_no_answer_if_any_read_fails([&](RemoteMetadata& volume) { return volume.answer_to(command); });
  }
}

TEST_F(RemoteMetadata, NoGrantOrCommitIsAnsweredFromAFailedRead) {
  expect_no_answer_if_any_read_fails([](RemoteMetadata& volume) {
    volume.recover(volume.ann);
    proto::Want wanted = want(kRoot);
    wanted.set_list_from(0);
    return volume.answer_to(volume.bob, acquisition({wanted}));
  });
  expect_no_answer_if_any_read_fails([](RemoteMetadata& volume) {
    const InodeId made = volume.ann.new_inode();
    return volume.answer_to(
        volume.ann, volume.ann.batch({op::create(volume.top, "a", made), write(volume.file, 0, "late"),
                                      op::remove(kRoot, "file", volume.file)},
                                     "late"));
  });
}

TEST_F(RemoteMetadata, PrefetchedManifestsFollowWritesAndRemovalsOfSmallAndLargeFiles) {
  const auto references = [this](const std::string& content) {
    return coordinator->index()
        .find(chunk::Digest::of(content).view())
        .value_or(proto::ChunkLocation())
        .references();
  };
  put("small", "one");
  change(write(inode_at("small"), 0, "two"), "two");
  change(write(file, 0, "near"), "near");
  change(write(file, kSpan - 1, "across"), "across");
  change(write(file, kSpan + 5, "far"), "far");
  must(run(cloning("file", "copy")));
  const std::string large = "nearacrossfar";
  EXPECT_EQ(read_tree(""), (Listing{{"small", "two"}, {"file", large}, {"copy", large}}));
  EXPECT_EQ(references("one"), 0U);
  EXPECT_EQ(references("far"), 2U);
  for (const char* name : {"small", "file", "copy"}) {
    remove("", name);
  }
  EXPECT_EQ(references("two") + references("near") + references("across") + references("far"), 0U);
}

TEST_F(RemoteMetadata, TheReadsOfABatchOrAListingDoNotGrowWithItsFiles) {
  std::vector<proto::Operation> operations;
  for (int index = 0; index < 200; ++index) {
    const InodeId made = ann.new_inode();
    operations.push_back(op::create(kRoot, std::to_string(index), made));
    operations.push_back(write(made, 0, "same"));
  }
  store.reads = 0;
  EXPECT_EQ(must(commit(ann, operations, "same")).conflicts_size(), 0);
  EXPECT_LT(store.reads.load(), 12U);

  must(restart());
  recover(ann);
  recover(bob);
  store.reads = 0;
  proto::Want wanted = want(kRoot);
  wanted.set_list_from(0);
  const proto::Grant grant = acquire(bob, wanted);
  EXPECT_EQ(std::ranges::count(grant.leases(), 1, &proto::Lease::extents_size), 200);
  EXPECT_LT(store.reads.load(), 12U);
}

}  // namespace
}  // namespace hither::server
