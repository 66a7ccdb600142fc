#include <gmock/gmock.h>

#include "server/commanding.h"

namespace hither::server {
namespace {

using testing::IsEmpty;

/// Starts with `team` limited to 100 bytes, of which `team/a` has 10.
struct Budgets : Commanding {
  void SetUp() override {
    Commanding::SetUp();
    put("team/a", std::string(10, 'a'));
    must(run(limit("team", 100)));
    team = QuotaId{raw(inode_at("team"))};
    inside = inode_at("team/a");
  }

  std::uint64_t ask_for(const Actor& actor, QuotaId quota, std::uint64_t bytes,
                        std::optional<QuotaId> from = std::nullopt) {
    proto::Acquire request;
    request.mutable_spending()->set_quota(raw(quota));
    request.mutable_spending()->mutable_amount()->set_bytes(bytes);
    if (from) {
      request.mutable_spending()->set_moved_from(raw(*from));
    }
    return send(actor, net::make_frame(proto::VERB_ACQUIRE, request));
  }

  static std::uint64_t granted(const Actor& actor, std::uint64_t request) {
    return must(actor.reply(request)).budgets(0).more().bytes();
  }

  std::vector<std::uint64_t> used(const std::string& folder) {
    proto::Command command = at(folder);
    command.set_get_quotas(true);
    const proto::Outcome outcome = must(run(command));
    std::vector<std::uint64_t> bytes;
    for (const proto::FolderQuota& one : outcome.quotas()) {
      bytes.push_back(one.quota().usage().bytes());
    }
    return bytes;
  }

  /// As Ann, who then holds the file.
  Result<proto::Committed> append(std::size_t bytes) {
    const proto::Inode record = lease_in(acquire(ann, want(inside, LEASE_EXCLUSIVE)), inside).record();
    const std::string content(bytes, 'x');
    proto::Operation operation = write(inside, record.size(), content);
    *operation.mutable_write()->mutable_base() = record.generation();
    return commit(ann, {operation}, content);
  }

  QuotaId team{};
  InodeId inside{};
};

TEST_F(Commanding, AVolumeWithNoQuotaGivesItsBudgetUnaskedUntilOneIsSet) {
  const std::uint64_t request = ask(bob, file, LEASE_EXCLUSIVE);
  give_back(ann);
  EXPECT_TRUE(must(bob.reply(request)).budgets(0).volume_unlimited());
  const Pending pending = start(limit("", 100));
  give_back(ann);
  EXPECT_ERRNO(*pending, kWaiting);
  give_back(bob);
  EXPECT_OK(*pending);
  EXPECT_THAT(acquire(bob, want(file, LEASE_EXCLUSIVE)).budgets(), IsEmpty());
}

TEST_F(Budgets, NeverAddUpToMoreThanTheRoom) {
  EXPECT_EQ(granted(ann, ask_for(ann, team, 1)), 45U);
  EXPECT_EQ(granted(bob, ask_for(bob, team, 1)), 22U);
  EXPECT_EQ(granted(bob, ask_for(bob, team, 23)), 23U);
  EXPECT_THAT(ann.take_recalls(), IsEmpty());
  EXPECT_ERRNO(bob.reply(ask_for(bob, team, 1)), kWaiting);
}

TEST_F(Budgets, WhatIsNotUsedIsTakenBackBeforeARefusal) {
  granted(ann, ask_for(ann, team, 1));
  const std::uint64_t all = ask_for(bob, team, 85);
  EXPECT_ERRNO(bob.reply(all), kWaiting);
  must(append(5));
  settle();
  EXPECT_EQ(granted(bob, all), 85U);

  const std::uint64_t too_much = ask_for(bob, team, 86);
  settle();
  EXPECT_ERRNO(bob.reply(too_much), EDQUOT);
}

TEST_F(Budgets, WhatAnotherClientHasFreedCountsBeforeARefusal) {
  const proto::Inode record = lease_in(acquire(ann, want(inside, LEASE_EXCLUSIVE)), inside).record();
  const std::uint64_t all = ask_for(bob, team, 100);
  EXPECT_ERRNO(bob.reply(all), kWaiting);
  proto::Operation emptying = op::truncate(inside, 0);
  *emptying.mutable_write()->mutable_base() = record.generation();
  must(commit(ann, {emptying}));
  answer_flushes(ann);
  EXPECT_EQ(granted(bob, all), 100U);
}

TEST_F(Budgets, AnOuterQuotaBindsAnInnerOne) {
  must(run(limit("", 30)));
  EXPECT_EQ(granted(ann, ask_for(ann, team, 20)), 20U);
  const std::uint64_t outside = ask_for(bob, kVolumeQuota, 1);
  must(append(20));
  settle();
  EXPECT_ERRNO(bob.reply(outside), EDQUOT);
}

TEST_F(Budgets, AMoveNeedsNoRoomInAQuotaThatItStaysIn) {
  must(run(limit("", 10)));
  EXPECT_EQ(granted(ann, ask_for(ann, kVolumeQuota, 10, team)), 10U);
  EXPECT_EQ(ann.take_recalls().size(), 1U);
}

TEST_F(Budgets, ACommitBeyondItsBudgetAndTheRoomChangesNothing) {
  granted(ann, ask_for(ann, team, 1));
  EXPECT_ERRNO(append(91), ENOLCK);
  EXPECT_EQ(used("team"), (std::vector<std::uint64_t>{10, 10}));
}

TEST_F(Budgets, WorkWithinABudgetThatWasTakenBackIsNotLost) {
  const proto::Inode record = lease_in(acquire(ann, want(inside, LEASE_EXCLUSIVE)), inside).record();
  EXPECT_EQ(granted(ann, ask_for(ann, team, 1)), 45U);
  const std::uint64_t all = ask_for(bob, team, 90);
  outlast_others(bob);
  EXPECT_EQ(granted(bob, all), 90U);

  must(connect(ann));
  const std::string content(45, 'x');
  proto::Operation operation = write(inside, 10, content);
  *operation.mutable_write()->mutable_base() = record.generation();
  EXPECT_EQ(must(commit(ann, {operation}, content)).usage().bytes(), 55U);
  EXPECT_ERRNO(commit(ann, {write(inside, 55, content)}, content), EDQUOT);
}

TEST_F(Budgets, ASessionThatLapsesWhileItWaitsHoldsNobodyUp) {
  granted(ann, ask_for(ann, team, 1));
  ask_for(ann, team, 90);
  outlast_others(bob);
  EXPECT_EQ(granted(bob, ask_for(bob, team, 90)), 90U);
}

TEST_F(Budgets, CommandsStayWithinQuotasAndTakeBudgetsBack) {
  granted(ann, ask_for(ann, team, 1));
  put("team/b", std::string(85, 'b'));
  must(run(snapshot("team", "s")));
  EXPECT_ERRNO(run(publication("team/c", "sixsix")), EDQUOT);
  EXPECT_ERRNO(run(cloning("team/a", "team/c")), EDQUOT);
  put("team/b", "b");
  EXPECT_OK(run(cloning("team/a", "team/c")));
  must(run(limit("team", 50)));
  EXPECT_ERRNO(run(restoration("team", "s")), EDQUOT);
  EXPECT_EQ(used("team"), (std::vector<std::uint64_t>{21, 21}));
}

TEST_F(Budgets, AFileLeavesAQuotaWithItsLastNameThere) {
  put("store/f", "12345");
  put("project/other", "");
  change(op::link(inode_at("project"), "f", inode_at("store/f")));
  must(run(limit("project", 100)));
  EXPECT_EQ(used("project").front(), 5U);
  remove("project", "f");
  settle();
  EXPECT_EQ(used("project"), (std::vector<std::uint64_t>{0, 15}));
}

TEST_F(Budgets, AFileThatWasMovedByALinkSurvivesAQuotaThatCameBetween) {
  put("tmp/mail", "precious");
  put("new/other", "");
  const InodeId mail = inode_at("tmp/mail");
  const InodeId from = inode_at("tmp");
  const InodeId to = inode_at("new");
  proto::Operation removal = op::remove(from, "mail", mail);
  *removal.mutable_remove()->mutable_victim()->mutable_generation() =
      item_at("tmp/mail").record().generation();
  must(ann.reply(send(ann, acquisition({want(from, LEASE_EXCLUSIVE), want(to, LEASE_EXCLUSIVE),
                                        want(mail, LEASE_EXCLUSIVE)}))));
  outlast_others(bob);
  must(run(limit("new", 100)));

  must(connect(ann));
  EXPECT_THAT(must(commit(ann, {op::link(to, "mail", mail), removal})).conflicts(), IsEmpty());
  send(ann, net::make_frame(proto::VERB_RECOVERED));
  EXPECT_EQ(content_of(item_at("new/mail")), "precious");
  EXPECT_EQ(used("new").front(), 8U);
}

TEST_F(Budgets, UsageFollowsAsQuotasComeAndGo) {
  put("team/inner/b", "bbb");
  put("other", "o");
  must(run(limit("team/inner", std::nullopt, 5)));
  EXPECT_EQ(used("team/inner"), (std::vector<std::uint64_t>{3, 13, 14}));
  must(run(limit("team", std::nullopt)));
  EXPECT_EQ(used("team/inner"), (std::vector<std::uint64_t>{3, 14}));
  must(run(limit("team", 1)));
  EXPECT_EQ(used("team/inner"), (std::vector<std::uint64_t>{3, 13, 14}));
  remove("team/inner", "b");
  EXPECT_EQ(used("team/inner"), (std::vector<std::uint64_t>{0, 10, 11}));
}

}  // namespace
}  // namespace hither::server
