// Sessions, leases, commits, pins and listings.

#include <set>

#include "server/coordination.h"

namespace hither::server {
namespace {

// Leases.

TEST_F(Coordination, ReaderWaitsForTheWriterAndSeesItsLastCommit) {
  const auto reading = ask(bob, file);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  ASSERT_OK(commit(ann, {op::truncate(file, 5)}));
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  EXPECT_EQ(give_back(ann), 1U);
  EXPECT_EQ(lease_in(must(bob.reply(reading)), file).record().size(), 5U);
  EXPECT_EQ(look_at(ann, file).mode(), LEASE_SHARED);
}

TEST_F(Coordination, GroupInWhichTheTenureGoesStaleIsAnsweredOnlyOnceItIsFresh) {
  const auto fresh = std::make_shared<bool>(true);
  coordinator = must(Coordinator::open(store, chunks, {.tenure_is_fresh = [fresh] { return *fresh; }}, now));
  recover(ann);
  recover(bob);
  const auto reading = hand_over(bob, acquisition({want(file)}));
  *fresh = false;
  pass(0s);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  *fresh = true;
  pass(0s);
  EXPECT_OK(bob.reply(reading));
}

TEST_F(Coordination, WaitersAreServedInOrderAndAGrantPrecedesItsRecall) {
  ASSERT_OK(connect(cat));
  const auto first = ask(bob, file, LEASE_EXCLUSIVE);
  const auto second = ask(cat, file, LEASE_EXCLUSIVE);
  bob.link->frames.clear();
  give_back(ann);
  ASSERT_EQ(bob.link->frames.size(), 2U);
  EXPECT_EQ(bob.link->frames[0].request_id, first);
  EXPECT_EQ(bob.link->frames[1].verb, proto::VERB_RECALL);
  EXPECT_ERRNO(cat.reply(second), kWaiting);
  give_back(bob);
  EXPECT_OK(cat.reply(second));
}

TEST_F(Coordination, ReadersDoNotStarveAWriter) {
  ASSERT_OK(connect(cat));
  ask(bob, file);
  give_back(ann);
  const auto writing = ask(ann, file, LEASE_EXCLUSIVE);
  EXPECT_ERRNO(cat.reply(ask(cat, file)), kWaiting);
  give_back(bob);
  EXPECT_OK(ann.reply(writing));
}

TEST_F(Coordination, CrossedRequestsGetTheirLeasesTogetherAndDoNotDeadlock) {
  ask(bob, file, LEASE_EXCLUSIVE);
  give_back(ann);
  const net::Frame both = acquisition({want(kRoot, LEASE_EXCLUSIVE), want(file, LEASE_EXCLUSIVE)});
  const auto anns = send(ann, both);
  const auto bobs = send(bob, both);
  give_back(bob);
  EXPECT_EQ(must(ann.reply(anns)).leases_size(), 2);
  EXPECT_EQ(give_back(ann), 2U);
  EXPECT_EQ(must(bob.reply(bobs)).leases_size(), 2);
}

TEST_F(Coordination, ReleaseWithAStaleStampChangesNothing) {
  const proto::Lease old = look_at(ann, file);
  look_at(ann, file);
  proto::Release release;
  release.add_leases()->set_inode(raw(file));
  release.mutable_leases(0)->set_stamp(old.stamp());
  send(ann, net::make_frame(proto::VERB_RELEASE, release));
  const auto reading = ask(bob, file);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  give_back(ann);
  EXPECT_OK(bob.reply(reading));
}

TEST_F(Coordination, ListingNeverRecallsWhatWasNotAskedFor) {
  proto::Want listing = want(kRoot);
  listing.set_list_from(0);
  const auto request = send(bob, acquisition({listing}));
  EXPECT_EQ(give_back(ann), 1U);
  const proto::Grant grant = must(bob.reply(request));
  EXPECT_EQ(grant.pages().at(0).entries_size(), 1);
  EXPECT_EQ(lease_in(grant, file).mode(), LEASE_NONE);
  EXPECT_TRUE(ann.take_recalls().empty());
}

// Sessions.

TEST_F(Coordination, NewConnectionReplacesTheOldAndHearsItsRecallsAgain) {
  const auto reading = ask(bob, file);
  Actor old = ann;
  ASSERT_OK(connect(ann));
  EXPECT_TRUE(old.link->closed);
  EXPECT_FALSE(ann.opened.must_recover());
  EXPECT_ERRNO(commit(old, {op::truncate(file, 5)}), kWaiting);
  EXPECT_EQ(give_back(ann), 1U);
  EXPECT_EQ(lease_in(must(bob.reply(reading)), file).record().size(), 0U);
}

TEST_F(Coordination, SilentHolderLosesItsLeaseOnlyWhenItsTimeIsOver) {
  coordinator->disconnected(ann.link);
  const auto reading = ask(bob, file);
  pass(kLeaseTime);
  beat_ms(bob);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  pass(1ms);
  EXPECT_OK(bob.reply(reading));
  ASSERT_OK(connect(ann));
  EXPECT_TRUE(ann.opened.must_recover());
}

TEST_F(Coordination, SleeperWhomNobodyDisturbedResumesWithItsLeases) {
  coordinator->disconnected(ann.link);
  pass(10h);
  ASSERT_OK(connect(ann));
  EXPECT_FALSE(ann.opened.must_recover());
  EXPECT_OK(commit(ann, {op::truncate(file, 5)}));
  EXPECT_ERRNO(bob.reply(ask(bob, file)), kWaiting);
}

TEST_F(Coordination, HeartbeatsDoNotSaveAHolderThatIgnoresARecall) {
  const auto reading = ask(bob, file);
  for (const std::uint32_t left_ms : {20'000U, 10'000U, 0U}) {
    pass(10s);
    beat_ms(bob);
    EXPECT_EQ(beat_ms(ann), left_ms);
    EXPECT_ERRNO(bob.reply(reading), kWaiting);
  }
  pass(1ms);
  EXPECT_OK(bob.reply(reading));
  EXPECT_TRUE(ann.link->closed);
}

TEST_F(Coordination, RecalledHolderKeepsItsLeaseWhileItCommitsOrUploads) {
  const auto reading = ask(bob, file);
  for (std::uint64_t round = 0; round < 6; ++round) {
    pass(20s);
    if (round < 3) {
      ASSERT_OK(commit(ann, {op::truncate(file, round)}));
    } else {
      coordinator->note_progress(ann.name, now);
    }
    EXPECT_EQ(beat_ms(ann), 30'000U);
  }
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
}

TEST_F(Coordination, GraceAfterARestartEndsOnceEveryoneIsBack) {
  ASSERT_OK(restart());
  recover(bob);
  const auto reading = ask(bob, file);
  ASSERT_OK(connect(ann));
  EXPECT_EQ(must(commit(ann, {op::truncate(file, 5)})).conflicts_size(), 0);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  send(ann, net::make_frame(proto::VERB_RECOVERED));
  EXPECT_EQ(lease_in(must(bob.reply(reading)), file).record().size(), 5U);
}

TEST_F(Coordination, GraceWaitsOneLeaseTimeForAnAbsentSessionAndOnlyOnce) {
  ASSERT_OK(restart());
  recover(bob);
  const auto reading = ask(bob, file);
  pass(kLeaseTime);
  beat_ms(bob);
  EXPECT_ERRNO(bob.reply(reading), kWaiting);
  pass(1ms);
  EXPECT_OK(bob.reply(reading));

  ASSERT_OK(restart());
  recover(bob);
  EXPECT_OK(bob.reply(ask(bob, file)));
}

TEST_F(Coordination, EndedSessionFreesItsLeasesAndNeverComesBack) {
  const auto reading = ask(bob, file);
  send(ann, net::make_frame(proto::VERB_END_SESSION));
  EXPECT_OK(bob.reply(reading));
  EXPECT_ERRNO(connect(ann), ESHUTDOWN);
  ann.name = "never seen";
  EXPECT_ERRNO(connect(ann), ESRCH);
}

TEST_F(Coordination, InodeRangesNeverOverlapEvenAcrossARestart) {
  ASSERT_OK(restart());
  ASSERT_OK(connect(cat));
  EXPECT_LE(ann.opened.inodes().end(), bob.opened.inodes().begin());
  EXPECT_LE(bob.opened.inodes().end(), cat.opened.inodes().begin());
}

TEST_F(Coordination, MalformedMessageClosesThatConnectionOnly) {
  send(bob, {.verb = proto::VERB_ACQUIRE, .message = "\xff"});
  EXPECT_TRUE(bob.link->closed);
  EXPECT_ERRNO(ann.reply(send(ann, {.verb = 200})), ENOSYS);
  EXPECT_FALSE(ann.link->closed);
}

// Commits.

TEST_F(Coordination, ResentBatchAppliesOnce) {
  const net::Frame batch = ann.batch({op::link(kRoot, "second", file)});
  ASSERT_OK(commit(ann, batch));
  EXPECT_ERRNO(commit(ann, batch), EALREADY);
  ASSERT_OK(restart());
  ASSERT_OK(connect(ann));
  EXPECT_EQ(ann.opened.last_batch(), 2U);
  ASSERT_EQ(ann.opened.applied_size(), 1);
  EXPECT_EQ(ann.opened.applied(0).end(), 3U);
  const kv::Version before = version();
  EXPECT_ERRNO(commit(ann, batch), EALREADY);
  EXPECT_EQ(version(), before);
}

TEST_F(Coordination, BatchNeverOvertakesAnEarlierOne) {
  const net::Frame first = ann.batch({op::truncate(file, 1)});
  const net::Frame second = ann.batch({op::truncate(file, 2)});
  EXPECT_ERRNO(commit(ann, second), ECANCELED);
  EXPECT_OK(commit(ann, first));
  EXPECT_OK(commit(ann, second));
  EXPECT_EQ(look_at(ann, file).record().size(), 2U);
}

TEST_F(Coordination, BatchWithOneUnleasedChangeIsRefusedWhole) {
  ask(bob, file);
  give_back(ann);
  const kv::Version before = version();
  EXPECT_ERRNO(commit(ann, {op::create(kRoot, "new", ann.new_inode()), op::truncate(file, 5)}), ENOLCK);
  EXPECT_ERRNO(commit(bob, {op::set_mode(kRoot, 0)}), ENOLCK);
  EXPECT_EQ(version(), before);
}

TEST_F(Coordination, WriteOfAMissingChunkIsRefusedUntilItIsSent) {
  Actor again = ann;
  EXPECT_ERRNO(commit(ann, {write(file, 0, "bytes")}), ENODATA);
  EXPECT_EQ(look_at(ann, file).record().size(), 0U);
  EXPECT_EQ(must(commit(again, {write(file, 0, "bytes")}, "bytes")).usage().bytes(), 5U);
}

TEST_F(Coordination, DamagedChunkIsNeverIndexed) {
  net::Frame batch = ann.batch({write(file, 0, "bytes")}, "bytes");
  batch.payload.back() ^= 1;
  EXPECT_ERRNO(commit(ann, batch), EIO);
  EXPECT_FALSE(is_stored(keys::chunk(chunk::Digest::of("bytes").view())));
}

TEST_F(Coordination, ExtentBeyondItsChunkClosesTheConnection) {
  proto::Operation overlong = write(file, 0, "bytes");
  overlong.mutable_write()->mutable_extents(0)->set_chunk_offset(1);
  EXPECT_ERRNO(commit(ann, {overlong}, "bytes"), kWaiting);
  EXPECT_TRUE(ann.link->closed);
  EXPECT_FALSE(is_stored(keys::span(file, 0)));
}

TEST_F(Coordination, InodeNumberThatIsForeignOrTakenClosesTheConnection) {
  const InodeId fresh = ann.new_inode();
  for (const InodeId number : {bob.new_inode(), InodeId{2}, file, fresh}) {
    Actor liar = ann;
    ASSERT_OK(connect(liar));
    const kv::Version before = version();
    EXPECT_ERRNO(commit(liar, {op::create(kRoot, "a", fresh), op::create(kRoot, "b", number)}), kWaiting);
    EXPECT_TRUE(liar.link->closed);
    EXPECT_EQ(version(), before);
  }
}

TEST_F(Coordination, ChangeThatBreaksTheRulesIsReportedAndNotApplied) {
  const InodeId twin = ann.new_inode();
  EXPECT_EQ(must(commit(ann, {op::create(kRoot, "file", twin)})).conflicts_size(), 1);
  EXPECT_FALSE(is_stored(keys::inode(twin)));
}

TEST_F(Coordination, ReadOnlyPeerReadsButNeverCommits) {
  cat.read_only = true;
  ASSERT_OK(connect(cat));
  const auto reading = ask(cat, file, LEASE_EXCLUSIVE);
  give_back(ann);
  EXPECT_OK(cat.reply(reading));
  const kv::Version before = version();
  EXPECT_ERRNO(commit(cat, {op::set_mode(file, 0777)}, "a chunk"), EROFS);
  EXPECT_EQ(version(), before);
}

TEST_F(Coordination, ManyBatchesShareOneStoreVersionAndAreAnsweredAfterIt) {
  const kv::Version before = version();
  ann.link->frames.clear();
  for (int index = 0; index < 50; ++index) {
    hand_over(ann, ann.batch({op::create(kRoot, std::to_string(index), ann.new_inode())}));
  }
  EXPECT_TRUE(ann.link->frames.empty());
  pass(0s);
  EXPECT_EQ(version(), before + 1);
  EXPECT_EQ(ann.link->frames.size(), 50U);
  EXPECT_EQ(look_at(ann, kRoot).record().entries(), 51U);
}

TEST_F(Coordination, HeartbeatsAndLeasesWriteNothing) {
  const kv::Version before = version();
  beat_ms(ann);
  ask(bob, file);
  give_back(ann);
  EXPECT_EQ(version(), before);
}

TEST_F(Coordination, FailingStoreSendsNoReplyAndTheNextServerKnowsWhatWasApplied) {
  using enum FaultyStore::Fault;
  const net::Frame batch = ann.batch({op::link(kRoot, "second", file)});
  for (const auto fault : {kBeforeCommit, kReads, kAfterCommit}) {
    ann.link->frames.clear();
    store.fault = fault;
    hand_over(ann, batch);
    EXPECT_ERRNO(coordinator->finish_group(), EIO);
    EXPECT_TRUE(ann.link->frames.empty());
    store.fault = kNone;
    ASSERT_OK(restart());
    ASSERT_OK(connect(ann));
    EXPECT_EQ(ann.opened.last_batch(), fault == kAfterCommit ? 2U : 1U);
    EXPECT_EQ(is_stored(keys::entry(kRoot, "second")), fault == kAfterCommit);
  }
}

TEST_F(Coordination, DeposedServerAcknowledgesNothing) {
  ASSERT_OK(store.begin_epoch());
  const auto request = hand_over(ann, ann.batch({op::truncate(file, 5)}));
  EXPECT_ERRNO(coordinator->finish_group(), ESTALE);
  EXPECT_ERRNO(ann.reply(request), kWaiting);
}

TEST_F(Coordination, VolumeOfANewerFormatIsRefusedUntouched) {
  proto::Volume newer;
  newer.set_format(2);
  const kv::Epoch epoch = must(store.begin_epoch());
  const std::array change{kv::Mutation{std::string(keys::kVolume), newer.SerializeAsString()}};
  const kv::Version before = must(store.commit(epoch, change));
  EXPECT_ERRNO(restart(), ENOTSUP);
  EXPECT_EQ(version(), before);
  EXPECT_OK(store.commit(epoch, change)) << "its writer was fenced off";
}

TEST_F(Coordination, LateWorkWaitsForTheNewHolderAndItsConflictOutlivesARestart) {
  outlast_others(bob);
  proto::Operation theirs = op::truncate(file, 7);
  *theirs.mutable_write()->mutable_base() =
      lease_in(acquire(bob, want(file, LEASE_EXCLUSIVE)), file).record().generation();
  ASSERT_OK(connect(ann));
  const auto late = send(ann, ann.batch({op::truncate(file, 5)}));
  EXPECT_ERRNO(ann.reply(late), kWaiting);
  EXPECT_EQ(must(commit(bob, {theirs})).conflicts_size(), 0);
  give_back(bob);
  EXPECT_EQ(must(ann.reply<proto::Committed>(late)).conflicts_size(), 1);

  ASSERT_OK(restart());
  recover(bob);
  recover(ann);
  EXPECT_EQ(ann.opened.conflicts_size(), 1);
  EXPECT_EQ(look_at(ann, file).record().size(), 7U);
  EXPECT_EQ(look_at(ann, kRoot).record().entries(), 2U);
}

TEST_F(Coordination, ConflictCopyHoldsWhatWasCommittedAfterTheSessionLapsed) {
  outlast_others(bob);
  ASSERT_OK(commit(ann, {write(file, 0, "delayed")}, "delayed"));
  proto::Operation theirs = op::truncate(file, 0);
  *theirs.mutable_write()->mutable_base() =
      lease_in(acquire(bob, want(file, LEASE_EXCLUSIVE)), file).record().generation();
  ASSERT_OK(commit(bob, {theirs}));
  send(bob, net::make_frame(proto::VERB_END_SESSION));
  ASSERT_OK(connect(ann));
  EXPECT_EQ(must(commit(ann, {write(file, 7, "!")}, "!")).usage().bytes(), 8U);
}

// Pins and locks.

TEST_F(Coordination, PinKeepsAnUnlinkedFileAcrossARestartUntilItIsDropped) {
  unlink_under_ann();
  ASSERT_OK(restart());
  recover(bob);
  recover(ann, {pin_of(file)});
  const proto::Lease lease = look_at(ann, file);
  EXPECT_EQ(lease.record().links(), 0U);
  EXPECT_EQ(lease.extents_size(), 1);

  proto::Release release;
  release.add_unpins(raw(file));
  send(ann, net::make_frame(proto::VERB_RELEASE, release));
  EXPECT_EQ(acquire(ann, want(file)).missing_size(), 1);
  EXPECT_FALSE(is_stored(keys::span(file, 0)));
  EXPECT_EQ(coordinator->summary().bytes, 0U);
  EXPECT_EQ(coordinator->summary().inodes, 0U);
}

TEST_F(Coordination, PinOutlastsALapseButNotAReturnWithoutIt) {
  unlink_under_ann();
  outlast_others(bob);
  EXPECT_TRUE(is_stored(keys::inode(file)));
  ASSERT_OK(connect(ann));
  EXPECT_FALSE(is_stored(keys::inode(file)));
}

TEST_F(Coordination, PinGoesWithItsSession) {
  unlink_under_ann();
  send(ann, net::make_frame(proto::VERB_END_SESSION));
  EXPECT_FALSE(is_stored(keys::inode(file)));
}

TEST_F(Coordination, LockOfALapsedSessionIsBrokenAndItsOwnerIsTold) {
  const auto looking = ask(bob, file);
  give_back(ann, {pin_of(file, /*locked=*/true)});
  EXPECT_EQ(lease_in(must(bob.reply(looking)), file).locks_size(), 1);
  outlast_others(bob);
  EXPECT_EQ(give_back(bob), 1U);
  EXPECT_EQ(look_at(bob, file).locks_size(), 0);
  ASSERT_OK(connect(ann, {pin_of(file, /*locked=*/true)}));
  EXPECT_EQ(ann.opened.lost_locks_size(), 1);
}

TEST_F(Coordination, RestartDoesNotReviveALockWhoseLossItsOwnerNeverHeardOf) {
  const std::vector locked{pin_of(file, /*locked=*/true)};
  outlast_others(bob);
  acquire(bob, want(file, LEASE_EXCLUSIVE));
  ASSERT_OK(connect(ann, locked));
  EXPECT_EQ(ann.opened.lost_locks_size(), 1);

  ASSERT_OK(restart());
  recover(bob, locked);
  EXPECT_EQ(bob.opened.lost_locks_size(), 0);
  recover(ann, locked);
  EXPECT_EQ(ann.opened.lost_locks_size(), 1);
}

TEST_F(Coordination, LateCommitDoesNotReviveALockThatWasBrokenDuringARecovery) {
  const std::vector locked{pin_of(file, /*locked=*/true)};
  ASSERT_OK(restart());
  ASSERT_OK(connect(ann, locked));
  recover(bob);
  outlast_others(bob);
  EXPECT_EQ(lease_in(acquire(bob, want(file, LEASE_EXCLUSIVE)), file).locks_size(), 0);

  const auto late = send(ann, ann.batch({op::truncate(file, 5)}));
  EXPECT_EQ(give_back(bob, locked), 1U);
  ASSERT_OK(ann.reply<proto::Committed>(late));
  proto::Recovered request;
  *request.add_pins() = locked.front();
  const auto recovered = send(ann, net::make_frame(proto::VERB_RECOVERED, request));
  EXPECT_EQ(must(ann.reply<proto::SessionOpened>(recovered)).lost_locks_size(), 1);
}

// Listings and manifests.

TEST_F(Coordination, PagesHoldEachNameOnceWhileOthersAreRemoved) {
  std::vector<proto::Operation> links;
  std::multiset<std::string> expected{"file"};
  links.reserve(9000);
  for (int index = 0; index < 9000; ++index) {
    links.push_back(op::link(kRoot, *expected.insert(std::to_string(index)), file));
  }
  ASSERT_OK(commit(ann, links));

  std::multiset<std::string> listed;
  int pages = 0;
  proto::Want listing = want(kRoot);
  for (listing.set_list_from(0); listing.list_from() != fs::kEndCookie; ++pages) {
    const proto::Page page = acquire(ann, listing).pages().at(0);
    ASSERT_LE(page.cookies().begin(), listing.list_from());
    listing.set_list_from(page.cookies().end());
    std::vector<proto::Operation> removals;
    for (const proto::Entry& entry : page.entries()) {
      removals.push_back(op::remove(kRoot, *listed.insert(entry.name()), file));
    }
    // In the same group as the next page, so that it is read through uncommitted changes.
    hand_over(ann, ann.batch(removals));
  }
  EXPECT_GE(pages, 3);
  EXPECT_TRUE(listed == expected);
  EXPECT_EQ(look_at(ann, kRoot).record().entries(), 0U);
}

TEST_F(Coordination, LookupInAHugeDirectoryBringsWhatTheClientWillGuessAndOnlyNamesForAnAbsentOne) {
  std::vector<proto::Operation> creations;
  creations.reserve(5000);
  for (int index = 0; index < 5000; ++index) {
    creations.push_back(op::create(kRoot, std::to_string(index), ann.new_inode()));
  }
  ASSERT_OK(commit(ann, creations));
  send(ann, net::make_frame(proto::VERB_END_SESSION));
  const auto look_up = [this](const std::string& name) {
    proto::Acquire request;
    request.set_guesses(10);
    proto::Want& wanted = *request.add_wants() = want(kRoot);
    wanted.set_name(name);
    wanted.set_child_mode(LEASE_SHARED);
    wanted.set_list_from(fs::cookie_of(name));
    return must(bob.reply(send(bob, net::make_frame(proto::VERB_ACQUIRE, request))));
  };
  const proto::Grant present = look_up("17");
  EXPECT_EQ(present.pages(0).entries_size(), 10);
  EXPECT_EQ(present.leases_size(), 11);
  const proto::Grant absent = look_up("absent");
  EXPECT_EQ(absent.pages(0).entries_size(), 40);
  EXPECT_EQ(absent.leases_size(), 1);
}

/// "offset+length@chunk_offset" for each extent, with offsets counted from `origin`.
std::string describe(const proto::Lease& lease, std::uint64_t origin) {
  std::string text;
  for (const proto::Extent& extent : lease.extents()) {
    text += std::to_string(static_cast<std::int64_t>(extent.offset() - origin)) + "+" +
            std::to_string(extent.length()) + "@" + std::to_string(extent.chunk_offset()) + " ";
  }
  return text;
}

TEST_F(Coordination, WritesHolesAndTruncationsReachAcrossSpans) {
  const std::string ten = "0123456789";
  proto::Want whole = want(file);
  whole.set_manifest_from(0);
  const auto manifest = [&] { return describe(lease_in(acquire(ann, whole), file), kSpan); };
  ASSERT_OK(commit(ann, {write(file, kSpan - 4, ten), write(file, 3 * kSpan, ten)}, ten));
  EXPECT_EQ(manifest(), "-4+4@0 0+6@4 134217728+10@0 ");

  proto::Operation punch;
  punch.mutable_write()->set_inode(raw(file));
  punch.mutable_write()->mutable_hole()->set_begin(kSpan - 1);
  punch.mutable_write()->mutable_hole()->set_end(kSpan + 2);
  EXPECT_EQ(must(commit(ann, {punch})).usage().bytes(), 17U);
  EXPECT_EQ(manifest(), "-4+3@0 2+4@6 134217728+10@0 ");

  EXPECT_EQ(must(commit(ann, {op::truncate(file, kSpan - 2), op::truncate(file, 4 * kSpan)})).usage().bytes(),
            2U);
  EXPECT_EQ(manifest(), "-4+2@0 ");
  EXPECT_FALSE(is_stored(keys::span(file, 1)));
}

TEST_F(Coordination, ManifestOfManySpansComesInPartsThatFitTogether) {
  constexpr std::uint64_t kExtents = 30'000;
  constexpr std::uint64_t kGap = 3 * kMiB;
  proto::Operation scattered = write(file, 0, "x");
  for (std::uint64_t index = 1; index < kExtents; ++index) {
    (*scattered.mutable_write()->add_extents() = scattered.write().extents(0)).set_offset(index * kGap);
  }
  ASSERT_OK(commit(ann, {scattered}, "x"));

  std::uint64_t extents = 0;
  int parts = 0;
  std::vector wants(8, want(file));  // They share the room in one grant.
  for (std::uint64_t from = 0; from != fs::kEndOfFile; ++parts) {
    wants.front().set_manifest_from(from);
    const proto::Lease lease = lease_in(must(ann.reply(send(ann, acquisition(wants)))), file);
    ASSERT_EQ(lease.manifest().begin(), from);
    from = lease.manifest().end();
    for (const proto::Extent& extent : lease.extents()) {
      ASSERT_EQ(extent.offset(), extents++ * kGap);
    }
  }
  EXPECT_EQ(parts, 2);
  EXPECT_EQ(extents, kExtents);
}

}  // namespace
}  // namespace hither::server
