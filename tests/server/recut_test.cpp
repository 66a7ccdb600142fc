#include "server/coordination.h"

namespace hither::server {
namespace {

struct Recutting : Coordination {
  void put(std::uint64_t offset, const std::string& bytes) {
    EXPECT_EQ(must(commit(ann, {write(file, offset, bytes)}, bytes)).conflicts_size(), 0);
    written.resize(std::max(written.size(), offset + bytes.size()));
    written.replace(offset, bytes.size(), bytes);
  }

  /// Leaves twice as many small extents as `overwrites`, and one more.
  void crumble(std::size_t overwrites) {
    constexpr std::size_t kGap = 5000;
    put(0, chunk::noise(overwrites * kGap, 0));
    for (std::size_t index = 0; index < overwrites; ++index) {
      put(index * kGap + 1000, chunk::noise(100, index + 1));
    }
  }

  proto::Lease manifest() {
    proto::Want wanted = want(file, LEASE_EXCLUSIVE);
    wanted.set_manifest_from(0);
    return lease_in(acquire(ann, wanted), file);
  }

  std::string stored() {
    const proto::Lease lease = manifest();
    std::string bytes(lease.record().size(), '\0');
    for (const proto::Extent& message : lease.extents()) {
      const fs::Extent extent = fs::from_message(message);
      const chunk::FrameRun run{extent.chunk, extent.chunk_length, 0,
                                chunk::frame_count(extent.chunk_length)};
      std::string plain;
      for (const std::string& frame : must(chunk::decode(must(chunks.get(run.digest, 0, run.count)), run))) {
        plain += frame;
      }
      bytes.replace(extent.offset, extent.length, plain, extent.source, extent.length);
    }
    return bytes;
  }

  /// Lets the file go quiet, and does the part of a recut that runs beside the coordinator.
  Recut begin_recut() {
    pass(5s);
    const Coordinator::RecutJob job = coordinator->take_recut_job().value();
    EXPECT_EQ(job.file, file);
    return must(recut(chunks, job.rows, job.compression));
  }

  void finish(const Recut& done) {
    coordinator->finish_recut(file, done);
    pass(0s);
    EXPECT_EQ(give_back(ann), 1U);
  }

  std::string written;
};

TEST_F(Recutting, CrumbledSpanBecomesOneExtentWithTheSameBytesAndRecord) {
  crumble(40);
  const proto::Lease before = manifest();
  ASSERT_EQ(before.extents_size(), 81);
  finish(begin_recut());
  EXPECT_EQ(manifest().extents_size(), 1);
  EXPECT_TRUE(stored() == written);
  EXPECT_EQ(manifest().record().SerializeAsString(), before.record().SerializeAsString());
  EXPECT_EQ(coordinator->summary().bytes, written.size());
  EXPECT_TRUE(ann.take_recalls().empty());
  pass(5s);
  EXPECT_FALSE(coordinator->take_recut_job().has_value());
}

TEST_F(Recutting, InodeIsWrittenWithItsManifestSoThatChecksAndBackupsNotice) {
  crumble(40);
  finish(begin_recut());
  EXPECT_EQ(must(store.get(keys::inode(file), kv::kLatest)).value().version,
            must(store.get(keys::span(file, 0), kv::kLatest)).value().version);
}

TEST_F(Recutting, CrumbsStayForAsLongAsAClientHasThemInItsManifest) {
  crumble(20);
  const auto crumb = [&] {
    const std::string digest(chunk::Digest::of(chunk::noise(100, 1)).view());
    return coordinator->index().find(digest).value().references();
  };
  coordinator->finish_recut(file, begin_recut());
  pass(1s);
  EXPECT_EQ(crumb(), 1U);
  give_back(ann);
  EXPECT_EQ(crumb(), 0U);
}

TEST_F(Recutting, WaitsUntilTheSpanHasBeenQuiet) {
  crumble(20);
  pass(4s);
  EXPECT_FALSE(coordinator->take_recut_job().has_value());
  put(7, "again");
  pass(4s);
  EXPECT_FALSE(coordinator->take_recut_job().has_value());
  pass(1s);
  EXPECT_TRUE(coordinator->take_recut_job().has_value());
}

TEST_F(Recutting, WriteThatRacesItIsKeptAndJoinedNextTime) {
  crumble(20);
  const Recut outdated = begin_recut();
  put(7, "racing");
  finish(outdated);
  EXPECT_TRUE(stored() == written);
  finish(begin_recut());
  EXPECT_EQ(manifest().extents_size(), 1);
  EXPECT_TRUE(stored() == written);
}

TEST_F(Recutting, TruncationThatRacesItIsKept) {
  crumble(20);
  const Recut outdated = begin_recut();
  ASSERT_OK(commit(ann, {op::truncate(file, 10), op::truncate(file, written.size())}));
  finish(outdated);
  EXPECT_TRUE(stored() == written.substr(0, 10) + std::string(written.size() - 10, '\0'));
}

TEST_F(Recutting, ForgedCrumbIsNotJoinedAndCountsAsMissing) {
  crumble(20);
  const auto digest = chunk::Digest::of(chunk::noise(100, 1));
  proto::Digests asked;
  asked.add_digests(std::string(digest.view()));
  ASSERT_EQ(must(chunks.find_missing(asked)).digests_size(), 0);
  const std::string object = coordinator->index().find(asked.digests(0)).value().object();
  const std::string forged = chunk::encode(chunk::noise(100, 99), digest, chunk::Compression::kNone);
  must(objects->remove(object));
  must(objects->put(object, std::array<std::string_view, 1>{forged}));

  pass(5s);
  const Coordinator::RecutJob job = coordinator->take_recut_job().value();
  EXPECT_ERRNO(recut(chunks, job.rows, job.compression), EIO);
  EXPECT_EQ(must(chunks.find_missing(asked)).digests_size(), 1);
}

TEST_F(Recutting, FewCrumbsAreLeftAlone) {
  crumble(7);
  pass(10s);
  EXPECT_FALSE(coordinator->take_recut_job().has_value());
  EXPECT_EQ(manifest().extents_size(), 15);
}

}  // namespace
}  // namespace hither::server
