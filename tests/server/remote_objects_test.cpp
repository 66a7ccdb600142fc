// A volume whose objects are far away: outages, the cost of reads and writes, and uploads that it has not
// seen.

#include "chunk/key.h"
#include "metrics/server_figures.h"
#include "server/chunked/volume_copy.h"
#include "server/remote_volume.h"

namespace hither::server {
namespace {

const std::string kGood = "the bytes that the name stands for";
const std::string kBad = "other bytes, but exactly as many!!";

using Outage = RemoteVolume;
using RemoteCost = RemoteVolume;
using Presigned = RemoteVolume;

TEST_F(Outage, HoldsReadsUploadsAndCommitsAndCountsAsNoDamage) {
  must(commit(kGood, true));
  must(upload(*eve, "direct", "direct"));
  bucket->down = true;
  const auto bulk = dial({.client = "ann"});
  const std::array requests{bulk->ask(getting({kGood})), bulk->ask(putting({"uploaded"})),
                            bulk->ask(net::make_frame(proto::VERB_FIND_CHUNKS, digests_of("direct")))};
  const std::uint64_t committing = ann->ask(writer.batch({write(file, 100, "carried")}, "carried"));
  const std::uint64_t after_it = ann->ask(acquisition({want(kRoot)}));
  await([&] { return bucket->refusals > 12; });
  must(ann->call<proto::Vitals>(net::make_frame(proto::VERB_HEARTBEAT)));
  for (const std::uint64_t request : requests) {
    EXPECT_ERRNO(bulk->reply(request, 0s), kWaiting);
  }
  EXPECT_ERRNO(ann->reply(committing, 0s), kWaiting);
  EXPECT_ERRNO(ann->reply(after_it, 0s), kWaiting);
  EXPECT_ERRNO(volume->check({}, progress), object::kUnavailable);
  const VolumeStores copy{kv::make_memory_store(), object::make_memory_store()};
  EXPECT_ERRNO(copy_volume({metadata, bucket}, kv::kLatest, copy, progress), object::kUnavailable);
  EXPECT_FALSE(location_of(kGood).damaged() || location_of("direct").damaged());

  bucket->down = false;
  EXPECT_THAT(must(bulk->reply(requests[0])).payload, HasSubstr(kGood));
  must(bulk->reply(requests[1]));
  EXPECT_THAT(must(net::parse<proto::Digests>(must(bulk->reply(requests[2])))).digests(), IsEmpty());
  EXPECT_THAT(must(net::parse<proto::Committed>(must(ann->reply(committing)))).conflicts(), IsEmpty());
  must(ann->reply(after_it));
  EXPECT_EQ(read("uploaded") + read("carried"), "uploadedcarried");
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Outage, DoesNotKeepTheVolumeFromClosing) {
  must(commit(kGood, true));
  bucket->down = true;
  eve->ask(getting({kGood}));
  const std::uint64_t committing = ann->ask(writer.batch({write(file, 0, "carried")}, "carried"));
  await([&] { return bucket->refusals > 4; });
  volume.reset();
  EXPECT_TRUE(ann->is_closed());
  EXPECT_ERRNO(ann->reply(committing, 0s), kWaiting);
}

TEST_F(Outage, StopsRepackingAndDropsNothing) {
  must(eve->reply(eve->ask(putting({kGood, std::string(1000, 'x')}))));
  must(commit(kGood, false));
  bucket->down = true;
  EXPECT_ERRNO(volume->collect({.grace = 0s}, progress), object::kUnavailable);
  bucket->down = false;
  const std::string before = location_of(kGood).object();
  collect();
  EXPECT_FALSE(bucket->holds(before));
  EXPECT_EQ(read(kGood), kGood);
}

TEST_F(Outage, PutOfUnknownOutcomeIsNeitherReusedNorLeaked) {
  bucket->loses_next_reply = true;
  must(commit(kGood, true));
  EXPECT_NE(location_of(kGood).object(), bucket->orphan);
  collect();
  bucket->write(bucket->orphan, "a request that was still on its way");
  hours_passed = 2;
  collect();
  EXPECT_FALSE(bucket->holds(bucket->orphan));
  EXPECT_FALSE(must(metadata->get(keys::loose_object(bucket->orphan), kv::kLatest)));
}

struct ShortLease : RemoteVolume {
  void SetUp() override {
    options.lease_time = 3s;
    open();
  }
};

TEST_F(ShortLease, IsKeptWhileTheAnswerToARecallWaitsForTheStore) {
  bucket->down = true;
  const std::uint64_t committing = ann->ask(writer.batch({write(file, 0, kGood)}, kGood));
  Actor reader{.name = "eve"};
  open_session(*eve, reader);
  const std::uint64_t asking = eve->ask(acquisition({want(file)}));
  for (const Instant until = BootClock::now() + 2 * options.lease_time; BootClock::now() < until;) {
    must(ann->call<proto::Vitals>(net::make_frame(proto::VERB_HEARTBEAT)));
    ASSERT_FALSE(eve->reply(asking, 50ms));
  }
  bucket->down = false;
  EXPECT_THAT(must(net::parse<proto::Committed>(must(ann->reply(committing)))).conflicts(), IsEmpty());
}

TEST_F(RemoteVolume, AnswersAndStoresNothingWhileItsTenureIsStale) {
  tenure_is_fresh = false;
  const std::uint64_t beat = ann->ask(net::make_frame(proto::VERB_HEARTBEAT));
  const std::uint64_t uploading = eve->ask(putting({kGood}));
  EXPECT_ERRNO(ann->reply(beat, 200ms), kWaiting);
  EXPECT_EQ(bucket->puts, 0);
  tenure_is_fresh = true;
  must(ann->reply(beat));
  must(eve->reply(uploading));

  tenure_is_fresh = false;
  const std::jthread asker([&] { EXPECT_FALSE(volume->summary()); });
  volume->abandon();
}

TEST_F(RemoteVolume, GivesAProxyChunksButNoSession) {
  const auto proxy = dial({.client = "proxy", .proxy_group = "near"});
  must(proxy->reply(proxy->ask(putting({kGood}))));
  EXPECT_THAT(must(proxy->reply(proxy->ask(getting({kGood})))).payload, HasSubstr(kGood));
  for (const proto::Verb verb : {proto::VERB_OPEN_SESSION, proto::VERB_COMMAND, proto::VERB_RESERVE_OBJECT}) {
    const Result<net::Frame> reply = proxy->reply(proxy->ask(net::make_frame(verb)));
    EXPECT_TRUE(!reply && reply.error().code != kWaiting) << verb;
  }
}

TEST_F(RemoteCost, CommitsThatWaitTogetherShareAnObject) {
  bucket->down = true;
  std::uint64_t last = 0;
  for (std::uint64_t index = 0; index < 20; ++index) {
    const std::string content = "piece " + std::to_string(index);
    last = ann->ask(writer.batch({write(file, 100 * index, content)}, content));
  }
  must(ann->call<proto::Vitals>(net::make_frame(proto::VERB_HEARTBEAT)));
  bucket->down = false;
  must(ann->reply(last));
  EXPECT_LE(check().objects(), 2U);
}

TEST_F(RemoteCost, ContentThatRidesWithACommitCountsAsReceivedOnce) {
  const auto before = metrics::server().chunk_bytes_received.value();
  must(commit(kGood, true));
  EXPECT_EQ(metrics::server().chunk_bytes_received.value() - before, stored_as(kGood, kGood).size());
}

TEST_F(RemoteCost, NeighboursAreOneReadAndAHeaderIsReadOnce) {
  std::vector<std::string> small;
  small.reserve(200);
  for (int index = 0; index < 200; ++index) {
    small.push_back("file " + std::to_string(index));
  }
  const std::string large(kMiB, 'l');
  must(eve->reply(eve->ask(putting(small))));
  must(eve->reply(eve->ask(putting({large}))));
  EXPECT_THAT(must(eve->call<proto::GotChunks>(getting(small))).lengths(), testing::Each(testing::Gt(0U)));
  EXPECT_EQ(bucket->gets, 1);
  for (std::uint32_t frame = 1; frame <= 3; ++frame) {
    EXPECT_GT(must(eve->call<proto::GotChunks>(getting({large}, frame))).lengths(0), chunk::kFrameSize);
  }
  EXPECT_EQ(bucket->gets, 1 + 1 + 3);
}

TEST_F(RemoteCost, DamageSparesTheNeighboursInItsRead) {
  must(eve->reply(eve->ask(putting({kGood, "last"}))));
  bucket->write(location_of(kGood).object(), stored_as(kGood, kGood));
  EXPECT_THAT(must(eve->call<proto::GotChunks>(getting({kGood, "last"}))).lengths(),
              ElementsAre(testing::Gt(0U), 0U));
  EXPECT_FALSE(is_missing(kGood));
  EXPECT_TRUE(is_missing("last"));
}

TEST_F(Presigned, BytesSkipTheServerUntilSomeoneDeduplicatesAgainstThem) {
  const std::string object = must(upload(*ann, kGood, kGood));
  must(commit(kGood, false));
  const auto located =
      must(eve->call<proto::LocatedChunks>(net::make_frame(proto::VERB_LOCATE_CHUNKS, digests_of(kGood))));
  EXPECT_EQ(located.chunks(0).get().url(), object);
  EXPECT_TRUE(location_of(kGood).unverified());
  EXPECT_THAT(check({}).problems(), IsEmpty());
  EXPECT_EQ(bucket->bytes_read, 0U);
  EXPECT_FALSE(is_missing(kGood));
  EXPECT_FALSE(location_of(kGood).unverified());
}

TEST_F(Presigned, AnnouncementIsCheckedAgainstTheReservationAndTheBucket) {
  const std::string stored = stored_as(kGood, kGood);
  const auto attempt = [&](std::string_view bytes, std::size_t stored_length, std::size_t plain_length) {
    const std::string object = must(reserve(*ann, stored.size()));
    if (!bytes.empty()) {
      bucket->write(object, bytes);
    }
    EXPECT_ERRNO(announce(*eve, object, kGood, stored.size(), kGood.size()), ESRCH);
    auto first = announce(*ann, object, kGood, stored_length, plain_length);
    EXPECT_ERRNO(announce(*ann, object, kGood, stored.size(), kGood.size()), ESRCH);
    return first;
  };
  EXPECT_ERRNO(attempt("", stored.size(), kGood.size()), ENOENT);
  EXPECT_ERRNO(attempt("short", stored.size(), kGood.size()), EIO);
  EXPECT_ERRNO(attempt(stored, stored.size() + 1, kGood.size()), EINVAL);
  EXPECT_ERRNO(attempt(stored, stored.size(), 0), EINVAL);
  EXPECT_TRUE(is_missing(kGood));
  must(attempt(stored, stored.size(), kGood.size()));
  EXPECT_EQ(read(kGood), kGood);
}

TEST_F(Presigned, ReservationsAreBoundedAndOnlyForWriters) {
  EXPECT_ERRNO(reserve(*dial({.client = "cat", .read_only = true}), 100), EROFS);
  EXPECT_ERRNO(reserve(*eve, 33 * kMiB), EINVAL);
  for (int count = 0; count < 256; ++count) {
    must(reserve(*eve, 100));
    must(volume->configure({}));  // Any commit records more names.
  }
  EXPECT_ERRNO(reserve(*eve, 100), EBUSY);
  must(reserve(*ann, 100));
  hours_passed = 1;
  await([&] { return reserve(*eve, 100).has_value(); });
  options.direct = false;
  open();
  EXPECT_ERRNO(reserve(*ann, 100), ENOTSUP);
  EXPECT_ERRNO(ann->call(net::make_frame(proto::VERB_LOCATE_CHUNKS)), ENOTSUP);
}

TEST_F(Presigned, ReplayLeaksNothing) {
  const std::string announced = must(upload(*eve, kGood, kGood));
  const std::string reserved = must(reserve(*eve, 100));
  open();
  collect();
  EXPECT_FALSE(bucket->holds(announced));
  bucket->write(announced, "again");
  bucket->write(reserved, "late");
  hours_passed = 2;
  collect();
  EXPECT_FALSE(bucket->holds(announced) || bucket->holds(reserved));
}

TEST_F(Presigned, BadUploadReplacesNoSoundChunk) {
  must(commit(kGood, true));
  must(upload(*eve, kBad, kGood));
  EXPECT_EQ(read(kGood), kGood);
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Presigned, BadUploadIsNeverServed) {
  must(upload(*eve, kBad, kGood));
  EXPECT_EQ(read(kGood), "");
  EXPECT_TRUE(location_of(kGood).damaged());
  EXPECT_EQ(read(kGood), "");
}

TEST_F(Presigned, BadUploadSwallowsNoGoodCopy) {
  const std::array<std::function<void(const std::string&)>, 4> ways{
      [&](const std::string& good) { must(commit(good, true)); },
      [&](const std::string& good) { must(ann->reply(ann->ask(putting({good})))); },
      [&](const std::string& good) {
        EXPECT_TRUE(is_missing(good));
        EXPECT_ERRNO(commit(good, false), ENODATA);
        must(ann->reply(ann->ask(putting({good}))));
      },
      [&](const std::string& good) {
        EXPECT_ERRNO(upload(*ann, good, good), EEXIST);
        EXPECT_ERRNO(commit(good, false), ENODATA);
        must(ann->reply(ann->ask(putting({good}))));
      }};
  char tag = 'a';
  for (const std::string& bad : {kBad + "!", std::string("of another length")}) {
    for (const auto& way : ways) {
      const std::string good = kGood + tag++;
      must(upload(*eve, bad, good));
      way(good);
      must(commit(good, false));
      EXPECT_EQ(read(good), good);
    }
  }
  EXPECT_THAT(check().problems(), IsEmpty());
}

TEST_F(Presigned, GoodBytesWithAFalseLengthCountAsMissing) {
  const std::string stored = stored_as(kGood, kGood);
  const std::string object = must(reserve(*eve, stored.size()));
  bucket->write(object, stored);
  must(announce(*eve, object, kGood, stored.size(), kGood.size() - 1));
  EXPECT_TRUE(is_missing(kGood));
}

TEST_F(Presigned, CheckSettlesAndBackupCarriesTheDoubt) {
  must(upload(*ann, "honest", "honest"));
  must(upload(*ann, kBad, kGood));
  must(ann->call<proto::Committed>(writer.batch({write(file, 0, kGood), write(file, 100, "honest")})));
  const VolumeStores copy{kv::make_memory_store(), object::make_memory_store()};
  EXPECT_EQ(must(copy_volume({metadata, bucket}, kv::kLatest, copy, progress)).damaged_chunks(), 1U);
  ChunkStore copied(*copy.metadata, *copy.objects);
  EXPECT_ERRNO(copied.get(chunk::Digest::of(kGood), 0, 1), EIO);
  must(copied.get(chunk::Digest::of("honest"), 0, 1));

  EXPECT_THAT(check().damaged_files(), ElementsAre("/file"));
  EXPECT_FALSE(location_of("honest").unverified());
  EXPECT_EQ(read(kGood), "");
}

TEST_F(Presigned, ReportMarksOnlyWhatTheServerFindsBad) {
  const auto report = [](LiveLink& link) {
    return link.call(net::make_frame(proto::VERB_REPORT_DAMAGE, digests_of(kGood)));
  };
  must(commit(kGood, true));
  must(report(*eve));
  EXPECT_FALSE(is_missing(kGood));
  bucket->write(location_of(kGood).object(), stored_as(kBad, kGood));
  EXPECT_ERRNO(report(*dial({.client = "cat", .read_only = true})), EROFS);
  EXPECT_FALSE(is_missing(kGood));
  must(report(*eve));
  EXPECT_TRUE(is_missing(kGood));
  must(commit(kGood, true));
  EXPECT_EQ(read(kGood), kGood);
}

struct Sealed : RemoteVolume {
  void SetUp() override {
    options.encrypt = true;
    open();
  }
};

TEST_F(Sealed, ProxyReplacesNoChunkThatWentStraightToTheBucket) {
  const auto seal = [] {
    const chunk::Key key = chunk::Key::generate();
    return chunk::encode(kGood, chunk::Digest::of(kGood), chunk::Compression::kNone, &key);
  };
  const std::string stored = seal();
  const std::string object = must(reserve(*ann, stored.size()));
  bucket->write(object, stored);
  must(announce(*ann, object, kGood, stored.size(), kGood.size()));
  must(commit(kGood, false));

  proto::PutChunks request;
  request.add_chunks()->set_digest(digest_of(kGood));
  request.mutable_chunks(0)->set_stored_length(static_cast<std::uint32_t>(stored.size()));
  const auto proxy = dial({.client = "proxy", .proxy_group = "near"});
  must(proxy->reply(proxy->ask(net::make_frame(proto::VERB_PUT_CHUNKS, request, seal()))));
  EXPECT_EQ(location_of(kGood).object(), object);
}

TEST_F(Sealed, DisputedChunkIsStillServedAndKeptUntilAWriterReplacesIt) {
  const chunk::Key key = chunk::Key::generate();
  const std::string stored = chunk::encode(kGood, chunk::Digest::of(kGood), chunk::Compression::kNone, &key);
  proto::PutChunks request;
  request.add_chunks()->set_digest(digest_of(kGood));
  request.mutable_chunks(0)->set_stored_length(static_cast<std::uint32_t>(stored.size()));
  const net::Frame sending = net::make_frame(proto::VERB_PUT_CHUNKS, request, stored);
  const net::Frame reporting = net::make_frame(proto::VERB_REPORT_DAMAGE, digests_of(kGood));
  EXPECT_ERRNO(ann->reply(ann->ask(putting({kGood}))), EIO);
  must(ann->reply(ann->ask(sending)));
  must(commit(kGood, false));
  EXPECT_THAT(check().problems(), IsEmpty());

  must(eve->call(reporting));
  collect();
  EXPECT_TRUE(is_missing(kGood));
  EXPECT_GT(must(eve->call<proto::GotChunks>(getting({kGood}))).lengths(0), 0U);
  EXPECT_THAT(check().damaged_files(), ElementsAre("/file"));
  EXPECT_TRUE(check({.repair = true}).repaired());
  EXPECT_FALSE(is_missing(kGood));

  must(eve->call(reporting));
  const std::string before = location_of(kGood).object();
  must(ann->reply(ann->ask(sending)));
  EXPECT_NE(location_of(kGood).object(), before);
  EXPECT_THAT(check().problems(), IsEmpty());
}

}  // namespace
}  // namespace hither::server
