#include "server/sessions/lease_table.h"

#include <gtest/gtest.h>

namespace hither::server {
namespace {

using namespace std::chrono_literals;
using proto::LEASE_EXCLUSIVE;
using proto::LEASE_NONE;
using proto::LEASE_SHARED;

constexpr SessionId kAnn{1};
constexpr SessionId kBob{2};
constexpr InodeId kFile{7};
constexpr InodeId kOther{8};
constexpr Instant kStart{1h};

struct Leases : testing::Test {
  LeaseTable table;
};

TEST_F(Leases, SharedLeasesCoexistAndAnExclusiveOneStandsAlone) {
  table.grant(kAnn, kFile, LEASE_SHARED);
  EXPECT_TRUE(table.is_free(kBob, kFile, LEASE_SHARED));
  EXPECT_FALSE(table.is_free(kBob, kFile, LEASE_EXCLUSIVE));
  EXPECT_TRUE(table.is_free(kAnn, kFile, LEASE_EXCLUSIVE));
  table.grant(kAnn, kFile, LEASE_EXCLUSIVE);
  EXPECT_FALSE(table.is_free(kBob, kFile, LEASE_SHARED));
  EXPECT_TRUE(table.is_free(kBob, kOther, LEASE_EXCLUSIVE));
}

TEST_F(Leases, GrantNeverLowersAndAlwaysStampsAnew) {
  table.grant_at_birth(kAnn, kFile);
  EXPECT_EQ(table.find(kAnn, kFile)->stamp, 0U);
  const std::uint64_t first = table.grant(kAnn, kFile, LEASE_SHARED).stamp;
  EXPECT_GT(first, 0U);
  EXPECT_EQ(table.mode_of(kAnn, kFile), LEASE_EXCLUSIVE);
  table.drop_session(kAnn);
  EXPECT_GT(table.grant(kAnn, kFile, LEASE_SHARED).stamp, first);
}

TEST_F(Leases, RecallIsRepeatedOnlyToAskForMore) {
  EXPECT_FALSE(table.recall(kAnn, kFile, LEASE_NONE, kStart));
  table.grant(kAnn, kFile, LEASE_EXCLUSIVE);
  EXPECT_TRUE(table.recall(kAnn, kFile, LEASE_SHARED, kStart));
  EXPECT_FALSE(table.recall(kAnn, kFile, LEASE_SHARED, kStart + 1s));
  EXPECT_TRUE(table.recall(kAnn, kFile, LEASE_NONE, kStart + 2s));
  EXPECT_TRUE(table.recalls_of(kAnn).at(kFile) == kStart);
}

TEST_F(Leases, RecallStandsUntilItIsAnsweredInFull) {
  table.grant(kAnn, kFile, LEASE_EXCLUSIVE);
  table.recall(kAnn, kFile, LEASE_NONE, kStart);
  table.lower(kAnn, kFile, LEASE_SHARED);
  EXPECT_FALSE(table.is_free(kAnn, kFile, LEASE_SHARED));
  EXPECT_EQ(table.recalls_of(kAnn).size(), 1U);
  table.lower(kAnn, kFile, LEASE_NONE);
  EXPECT_TRUE(table.recalls_of(kAnn).empty());
  EXPECT_TRUE(table.holders(kFile).empty());
}

TEST_F(Leases, AnsweredRecallDoesNotHauntTheNextGrant) {
  table.grant(kAnn, kFile, LEASE_EXCLUSIVE);
  table.recall(kAnn, kFile, LEASE_SHARED, kStart);
  table.lower(kAnn, kFile, LEASE_SHARED);
  EXPECT_FALSE(table.grant(kAnn, kFile, LEASE_EXCLUSIVE).recalled());
}

TEST_F(Leases, DroppingLeavesNoTraceAndSparesTheRest) {
  for (const SessionId session : {kAnn, kBob}) {
    table.grant(session, kFile, LEASE_SHARED);
    table.grant(session, kOther, LEASE_SHARED);
    table.recall(session, kFile, LEASE_NONE, kStart);
  }
  table.drop_session(kAnn);
  EXPECT_EQ(table.count_of(kAnn), 0U);
  EXPECT_EQ(table.holders(kOther).size(), 1U);
  table.drop_inode(kFile);
  EXPECT_EQ(table.count_of(kBob), 1U);
  EXPECT_TRUE(table.recalls_of(kBob).empty());
}

TEST_F(Leases, ContentionComesWithRepeatedRecallsAndFades) {
  for (const SessionId session : {kAnn, kBob, kAnn, kBob}) {
    EXPECT_FALSE(table.is_contended(kFile));
    table.grant(session, kFile, LEASE_EXCLUSIVE);
    table.recall(session, kFile, LEASE_NONE, kStart);
    table.lower(session, kFile, LEASE_NONE);
  }
  table.forget_old_contention(kStart + 1s);
  EXPECT_TRUE(table.is_contended(kFile));
  table.forget_old_contention(kStart + 1min);
  EXPECT_FALSE(table.is_contended(kFile));
}

}  // namespace
}  // namespace hither::server
