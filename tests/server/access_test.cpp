// Cat is a client with limits, who sends whatever she likes.

#include <gmock/gmock.h>

#include "fs/inode_numbers.h"
#include "proto/cluster.pb.h"
#include "server/commanding.h"

namespace hither::server {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::UnorderedElementsAre;

std::vector<std::string> names_in(const proto::Grant& grant) {
  std::set<std::string> names;
  for (const proto::Page& page : grant.pages()) {
    for (const proto::Entry& entry : page.entries()) {
      names.insert(entry.name());
    }
  }
  for (const proto::Lease& lease : grant.leases()) {
    names.insert(lease.record().name());
  }
  names.erase("");
  return {names.begin(), names.end()};
}

proto::Command listing(const std::string& path) {
  proto::Command command = at(path);
  command.mutable_describe()->set_list_from(0);
  command.mutable_describe()->set_follow(true);
  return command;
}

struct Limited : Commanding {
  void SetUp() override {
    retention = 1h;
    Commanding::SetUp();
    for (const char* path : {"team/a/mine", "team/a/sub/deep", "team/b/theirs", "secret/key"}) {
      put(path, path);
    }
  }

  void settle() override {
    do {
      Commanding::settle();
    } while (cat.link && !cat.link->closed && answer_flushes(cat) + give_back(cat) != 0);
  }

  Result<proto::Grant> grant_of(const std::vector<proto::Want>& wants, kv::Version past = 0) {
    proto::Acquire request;
    request.mutable_wants()->Add(wants.begin(), wants.end());
    request.set_version(past);
    const std::uint64_t sent = send(cat, net::make_frame(proto::VERB_ACQUIRE, request));
    settle();
    return cat.reply(sent);
  }

  /// With all that she can get unasked.
  std::vector<std::string> seen_from(InodeId inode, kv::Version past = 0) {
    proto::Want all = want(inode);
    all.set_list_from(0);
    all.set_manifest_from(0);
    all.set_ancestors(true);
    return names_in(must(grant_of({all}, past)));
  }

  Result<proto::Outcome> order(const proto::Command& command) {
    const std::uint64_t sent = send(cat, net::make_frame(proto::VERB_COMMAND, command));
    settle();
    return cat.reply<proto::Outcome>(sent);
  }

  std::vector<std::string> listed(const std::string& path) {
    std::vector<std::string> names;
    const proto::Outcome outcome = must(order(listing(path)));
    std::ranges::transform(outcome.description().entries(), std::back_inserter(names), &proto::Item::name);
    return names;
  }

  Result<proto::Committed> submit(const std::vector<proto::Operation>& operations,
                                  const std::string& content = {}) {
    const std::uint64_t sent = send(cat, cat.batch(operations, content));
    settle();
    Result<proto::Committed> reply = cat.reply<proto::Committed>(sent);
    cat.batches -= reply ? 0 : 1;
    return reply;
  }

  /// With whatever leases she is given for it.
  Result<proto::Committed> attempt(const proto::Operation& operation) {
    std::vector<proto::Want> wants;
    for (const InodeId inode : fs::inodes_changed_by(operation)) {
      wants.push_back(want(inode, LEASE_EXCLUSIVE));
    }
    must(grant_of(wants));
    return submit({operation});
  }

  /// A session in recovery commits with no leases at all.
  void begin_recovery(const std::vector<proto::Pin>& pins = {}) {
    proto::OpenSession request;
    request.set_secret(cat.name);
    request.set_recover(true);
    request.mutable_pins()->Add(pins.begin(), pins.end());
    const net::Peer identity = cat.link->identity;
    cat.link = std::make_shared<Recorder>();
    cat.link->identity = identity;
    must(cat.reply<proto::SessionOpened>(send(cat, net::make_frame(proto::VERB_OPEN_SESSION, request))));
  }

  /// The message of the one conflict that her write to the file makes, once she has recovered.
  std::string write_in_conflict(const proto::Item& known) {
    proto::Operation unsent = write(InodeId{known.inode()}, 0, "x");
    *unsent.mutable_write()->mutable_base() = known.record().generation();
    contents[std::string(chunk::Digest::of("x").view())] = "x";
    const proto::Committed reply = must(submit({unsent}, "x"));
    send(cat, net::make_frame(proto::VERB_RECOVERED));
    return reply.conflicts_size() == 1 ? reply.conflicts(0).message() : "";
  }

  /// By their paths, up to the mark.
  Listing conflict_copies() {
    Listing copies;
    for (const auto& [path, content] : read_tree("")) {
      if (path.contains(".conflict-")) {
        copies[path.substr(0, path.find(".conflict-"))] = content;
      }
    }
    return copies;
  }

  void move(const std::string& folder, const std::string& name, const std::string& to,
            const std::string& new_name) {
    const auto operation =
        op::rename(inode_at(folder), name, inode_at(folder + "/" + name), inode_at(to), new_name);
    change(operation);
  }
};

struct Confined : Limited {
  void SetUp() override {
    Limited::SetUp();
    cat.folder = "/team/a";
    must(connect(cat));
  }
};

TEST_F(Confined, HerFolderIsTheRootAndNoGrantLeavesIt) {
  EXPECT_THAT(seen_from(kRoot), ElementsAre("deep", "mine", "sub"));
  EXPECT_EQ(lease_in(must(grant_of({want(kRoot)})), kRoot).record().parent(), raw(kRoot));
  for (const char* path : {"team", "team/b", "team/b/theirs", "secret", "file"}) {
    const InodeId inode = inode_at(path);
    EXPECT_THAT(seen_from(inode), IsEmpty()) << path;
    EXPECT_THAT(seen_from(inode, version()), IsEmpty()) << path;
    EXPECT_THAT(must(grant_of({want(fs::shelf_of(inode))})).leases(), IsEmpty()) << path;
  }
  EXPECT_THAT(seen_from(kRoot, version()), ElementsAre("deep", "mine", "sub"));
}

TEST_F(Confined, WhatSheMakesInTheRootIsInHerFolderAndIsRecalledByThatNumber) {
  must(attempt(op::create(kRoot, "made", cat.new_inode())));
  const Pending looking = start(listing("team/a/made"));
  const std::vector<proto::Lowering> recalled = cat.take_recalls();
  EXPECT_NE(std::ranges::find(recalled, raw(kRoot), &proto::Lowering::inode), recalled.end());
  proto::Release release;
  release.mutable_leases()->Add(recalled.begin(), recalled.end());
  send(cat, net::make_frame(proto::VERB_RELEASE, release));
  settle();
  EXPECT_TRUE(looking->has_value());
}

TEST_F(Confined, NoOperationReachesOutsideEvenInRecovery) {
  const InodeId outside = inode_at("secret");
  const InodeId key = inode_at("secret/key");
  const InodeId mine = inode_at("team/a/mine");
  const std::vector operations{op::create(outside, "new", cat.new_inode()),
                               op::link(kRoot, "stolen", key),
                               op::link(outside, "planted", mine),
                               op::remove(outside, "key", key),
                               op::rename(outside, "key", key, kRoot, "stolen"),
                               op::rename(kRoot, "mine", mine, outside, "planted"),
                               op::rename(inode_at("team"), "a", inode_at("team/a"), inode_at("team"), "c"),
                               op::set_mode(key, 0777),
                               op::set_attribute(key, "user.a", "b"),
                               op::truncate(key, 0)};
  const Listing before = read_tree("");
  for (const proto::Operation& operation : operations) {
    EXPECT_ERRNO(attempt(operation), ENOLCK);
  }
  begin_recovery();
  for (const proto::Operation& operation : operations) {
    EXPECT_ERRNO(submit({op::create(kRoot, "undone", cat.new_inode()), operation}), EACCES);
  }
  EXPECT_EQ(read_tree(""), before);
}

TEST_F(Confined, AConflictCopyLandsInHerFolderAndHoldsNothingOfARemovedStranger) {
  const proto::Item key = item_at("secret/key");
  begin_recovery();
  remove("secret", "key");
  write_in_conflict(key);
  EXPECT_EQ(conflict_copies(), (Listing{{"team/a/inode-" + std::to_string(key.inode()), "x"}}));
}

TEST_F(Confined, AConflictCopyOfAHardLinkLiesBesideHerNameForIt) {
  change(op::link(inode_at("secret"), "other", inode_at("team/a/mine")));
  const proto::Item mine = item_at("team/a/mine");
  begin_recovery();
  change(op::truncate(InodeId{mine.inode()}, 1));
  EXPECT_THAT(write_in_conflict(mine), AllOf(HasSubstr("/mine was also changed"), Not(HasSubstr("secret"))));
  EXPECT_EQ(conflict_copies(), (Listing{{"team/a/mine", "xeam/a/mine"}}));
}

TEST_F(Confined, AConflictCopyOfARemovedHardLinkLiesWhereHerNameWas) {
  change(op::link(inode_at("secret"), "other", inode_at("team/a/sub/deep")));
  const proto::Item deep = item_at("team/a/sub/deep");
  begin_recovery();
  remove("team/a/sub", "deep");
  remove("secret", "other");
  write_in_conflict(deep);
  EXPECT_EQ(conflict_copies(), (Listing{{"team/a/sub/deep", "xeam/a/sub/deep"}}));
}

TEST_F(Confined, ALostLockOnHerFolderIsReportedByTheNumberThatSheKnows) {
  warden->replace({.rules = {{.paths = {"/team"}, .clients = {"cat"}}}});
  pass(0s);
  must(connect(cat, {pin_of(kRoot, true)}));
  EXPECT_THAT(cat.opened.lost_locks(), ElementsAre(raw(kRoot)));
}

TEST_F(Confined, SheCannotPinOrLockWhatIsOutside) {
  const InodeId key = inode_at("secret/key");
  begin_recovery({pin_of(key, true)});
  remove("secret", "key");
  EXPECT_FALSE(is_stored(keys::inode(key)));
}

TEST_F(Confined, AHardLinkIsHersWhileOneNameIsInsideAndShowsNoOther) {
  const InodeId mine = inode_at("team/a/mine");
  change(op::link(inode_at("secret"), "other", mine));
  EXPECT_THAT(seen_from(mine), ElementsAre("mine"));
  const proto::Operation removal = op::remove(kRoot, "mine", mine);
  proto::Operation fitting = removal;
  *fitting.mutable_remove()->mutable_victim()->mutable_generation() =
      item_at("team/a/mine").record().generation();
  must(attempt(fitting));
  EXPECT_THAT(seen_from(mine), IsEmpty());
}

TEST_F(Confined, PathsStartAtHerFolderAndNeverClimbOut) {
  proto::Operation link = op::create(inode_at("team/a"), "up", ann.new_inode(), S_IFLNK | 0777);
  link.mutable_create()->set_target("../../secret");
  change(link);
  EXPECT_THAT(listed("../.."), UnorderedElementsAre("mine", "sub", "up"));
  EXPECT_EQ(order(listing("sub/../../b")).error().message, "there is no /b");
  EXPECT_ERRNO(order(listing("up")), ENOENT);
  for (const kv::Version past : {kv::Version{0}, version()}) {
    proto::Command by_number = listing("");
    by_number.mutable_place()->set_inode(raw(inode_at("secret")));
    by_number.mutable_place()->set_version(past);
    EXPECT_ERRNO(order(by_number), EACCES);
    proto::Command stealing = cloning("", "stolen");
    *stealing.mutable_clone_from() = by_number.place();
    EXPECT_ERRNO(order(stealing), EACCES);
  }
  must(order(publication("../published", "")));
  must(order(cloning("sub", "../copy")));
  EXPECT_TRUE(look_up("team/a/published") && look_up("team/a/copy/deep"));
}

TEST_F(Confined, SnapshotsAreOnlyThoseOfHerFolder) {
  must(run(snapshot("", "whole")));
  must(order(snapshot("", "hers")));
  EXPECT_THAT(listed(".snapshots"), ElementsAre("hers"));
  EXPECT_TRUE(look_up("team/a/.snapshots/hers/mine"));
  EXPECT_ERRNO(order(restoration("..", "whole")), ENOENT);
  const auto view = [&](const std::string& name) {
    const Actor viewer{.link = std::make_shared<Recorder>()};
    viewer.link->identity = cat.link->identity;
    proto::OpenSession request;
    request.set_secret("view of " + name);
    request.set_snapshot(name);
    return viewer.reply<proto::SessionOpened>(
        send(viewer, net::make_frame(proto::VERB_OPEN_SESSION, request)));
  };
  EXPECT_ERRNO(view("whole"), ENOENT);
  EXPECT_ERRNO(view("../../whole"), ENOENT);
  EXPECT_EQ(must(view("hers")).view_top(), raw(kRoot));
}

TEST_F(Confined, AComparisonCannotBeSteeredOutside) {
  must(order(snapshot("", "hers")));
  proto::Command command = at("");
  command.mutable_compare()->set_snapshot("hers");
  must(order(command));
  proto::Unvisited forged;
  forged.add_directories()->set_after(raw(inode_at("secret")));
  command.mutable_compare()->set_after(forged.SerializeAsString());
  EXPECT_ERRNO(order(command), EACCES);
}

TEST_F(Confined, SheGetsNoBudgetUnderAStrangersQuotaAndNoNameOfOneAbove) {
  must(run(limit("team", 1000)));
  must(run(limit("secret", 1000)));
  const auto spend = [&](const std::string& folder) {
    proto::Acquire request;
    request.mutable_spending()->set_quota(raw(inode_at(folder)));
    return cat.reply(send(cat, net::make_frame(proto::VERB_ACQUIRE, request)));
  };
  EXPECT_ERRNO(spend("secret"), EACCES);
  must(spend("team"));
  proto::Command asking = at("");
  asking.set_get_quotas(true);
  const proto::Outcome outcome = must(order(asking));
  ASSERT_EQ(outcome.quotas_size(), 2);
  EXPECT_EQ(outcome.quotas(0).path(), "/");
  EXPECT_EQ(outcome.quotas(0).quota().byte_limit(), 1000U);
}

TEST_F(Confined, ARequestIdDoesNotFetchAnotherFoldersOutcome) {
  proto::Command command = publication("same", "");
  command.set_request_id("job");
  must(run(command));
  EXPECT_FALSE(must(order(command)).repeated());
  EXPECT_TRUE(must(order(command)).repeated());
}

TEST_F(Confined, AFolderThatIsMovedOutEndsHerLeasesBelowIt) {
  const InodeId deep = inode_at("team/a/sub/deep");
  EXPECT_THAT(seen_from(deep), ElementsAre("deep", "sub"));
  const proto::Operation away = op::rename(inode_at("team/a"), "sub", inode_at("team/a/sub"), kRoot, "sub");
  send(ann, acquisition({want(kRoot, LEASE_EXCLUSIVE), want(InodeId{away.rename().parent()}, LEASE_EXCLUSIVE),
                         want(InodeId{away.rename().inode()}, LEASE_EXCLUSIVE)}));
  settle();
  must(commit(ann, {away}));
  EXPECT_TRUE(cat.link->closed);
  recover(cat);
  EXPECT_THAT(seen_from(deep), IsEmpty());
}

TEST_F(Confined, ASessionFollowsHerFolderAndANewOneGoesByItsPath) {
  move("", "team", "", "renamed");
  must(restart());
  recover(ann);
  recover(bob);
  recover(cat);
  EXPECT_THAT(seen_from(kRoot), ElementsAre("deep", "mine", "sub"));
  Actor second{.name = "second", .folder = cat.folder};
  EXPECT_ERRNO(connect(second), EACCES);
}

TEST_F(Confined, SheCannotTakeOverASessionOfAWiderClient) {
  Actor thief{.name = ann.name, .folder = cat.folder};
  EXPECT_ERRNO(connect(thief), EACCES);
  EXPECT_FALSE(ann.link->closed);
}

struct UnderPolicy : Limited {
  void SetUp() override {
    Limited::SetUp();
    put("team/a/cert.pem", "pem");
    set_rules({{.paths = {"/secret", "*.pem", "/team/a/sub/hidden"},
                .access = fs::Access::kNone,
                .clients = {"c*"}},
               {.paths = {"/team/b"}, .access = fs::Access::kRead, .clients = {"cat"}}});
    must(connect(cat));
  }

  void set_rules(std::vector<RuleBook::Rule> rules) {
    warden->replace({.rules = std::move(rules)});
    pass(0s);
  }
};

TEST_F(UnderPolicy, WhatIsDeniedIsInNoGrantOrListingOfHersAndInAllOfOthers) {
  const std::vector<std::string> visible{"a", "b", "deep", "file", "mine", "sub", "team", "theirs"};
  EXPECT_EQ(seen_from(kRoot), visible);
  EXPECT_EQ(seen_from(kRoot, version()), visible);
  EXPECT_THAT(seen_from(inode_at("secret/key")), IsEmpty());
  EXPECT_THAT(listed("team/a"), UnorderedElementsAre("mine", "sub"));
  EXPECT_ERRNO(order(listing("secret/key")), EACCES);
  EXPECT_ERRNO(order(listing("absent.pem")), EACCES);
  EXPECT_EQ(look_at(bob, inode_at("secret/key")).record().name(), "key");
}

TEST_F(UnderPolicy, NoRenameOrLinkGetsRoundARule) {
  const InodeId team = inode_at("team");
  const InodeId a = inode_at("team/a");
  const InodeId b = inode_at("team/b");
  const InodeId theirs = inode_at("team/b/theirs");
  const InodeId mine = inode_at("team/a/mine");
  proto::Operation exchange = op::rename(kRoot, "file", file, kRoot, "team", team);
  exchange.mutable_rename()->set_exchange(true);
  const std::vector<std::pair<proto::Operation, int>> cases{
      {op::truncate(theirs, 0), EROFS},
      {op::create(b, "new", cat.new_inode()), EROFS},
      {op::remove(b, "theirs", theirs), EROFS},
      {op::link(a, "alias", theirs), EROFS},
      {op::rename(b, "theirs", theirs, a, "taken"), EROFS},
      {op::rename(a, "mine", mine, b, "theirs", theirs), EROFS},
      {op::rename(team, "b", b, team, "c"), EROFS},
      {op::rename(kRoot, "team", team, kRoot, "other"), EACCES},
      {exchange, EACCES},
      {op::rename(a, "mine", mine, a, "mine.pem"), EACCES},
      {op::create(a, "new.pem", cat.new_inode()), EACCES}};
  const Listing before = read_tree("");
  for (const bool recovering : {false, true}) {
    if (recovering) {
      begin_recovery();
    }
    for (const auto& [operation, code] : cases) {
      EXPECT_ERRNO(recovering ? submit({operation}) : attempt(operation), code);
    }
  }
  EXPECT_EQ(read_tree(""), before);
}

TEST_F(UnderPolicy, AFolderMovesFreelyWhereTheRulesAreTheSameAndMustBeCopiedWhereThereAreMore) {
  const InodeId made = cat.new_inode();
  must(attempt(op::create(kRoot, "made", made, S_IFDIR | 0755)));
  must(attempt(op::rename(kRoot, "made", made, kRoot, "moved")));
  EXPECT_ERRNO(attempt(op::rename(kRoot, "moved", made, inode_at("team/a"), "sub")), EXDEV);
}

TEST_F(UnderPolicy, AFileIsDeniedUnderEveryNameIfItIsUnderOne) {
  const InodeId key = inode_at("secret/key");
  put("open/plain", "plain");
  change(op::link(inode_at("open"), "alias", key));
  EXPECT_THAT(seen_from(key), IsEmpty());
  EXPECT_THAT(listed("open"), ElementsAre("plain"));
  EXPECT_ERRNO(order(cloning("open", "copy")), EACCES);
  must(run(snapshot("open", "s")));
  remove("open", "alias");
  EXPECT_ERRNO(order(restoration("open", "s")), EACCES);
  EXPECT_ERRNO(look_up("open/alias"), ENOENT);
}

TEST_F(UnderPolicy, CommandsReadAndWriteOnlyWhatSheMay) {
  must(run(snapshot("team", "s")));
  put("team/b/later", "later");
  const Listing before = read_tree("");
  EXPECT_ERRNO(order(cloning("team/a", "copy")), EACCES);
  EXPECT_ERRNO(order(cloning("team/.snapshots/s/a/cert.pem", "copy")), EACCES);
  EXPECT_ERRNO(order(cloning("file", "team/b/copy")), EROFS);
  EXPECT_ERRNO(order(publication("team/b/new/file", "")), EROFS);
  EXPECT_ERRNO(order(snapshot("team/b", "s")), EROFS);
  EXPECT_ERRNO(order(restoration("team", "s")), EROFS);
  EXPECT_EQ(read_tree(""), before);
  must(order(cloning("team/b", "copy")));
}

TEST_F(UnderPolicy, ACloneCannotPutNamesWhereSheMayNotWrite) {
  put("source/hidden", "planted");
  remove("team/a/sub", "deep");
  remove("team/a", "sub");
  EXPECT_ERRNO(order(cloning("source", "team/a/sub")), EACCES);
  EXPECT_ERRNO(look_up("team/a/sub"), ENOENT);
}

TEST_F(UnderPolicy, WhatIsDeniedNowIsDeniedInThePastUnderItsOldPath) {
  put("open/plain", "plain");
  must(run(snapshot("", "s")));
  const kv::Version past = version();
  const InodeId plain = inode_at("open/plain");
  move("", "open", "secret", "closed");
  EXPECT_THAT(seen_from(plain, past), IsEmpty());
  EXPECT_ERRNO(order(listing(".snapshots/s/open")), EACCES);
}

TEST_F(UnderPolicy, ANewPolicyTakesHerUnsentWorkAndThenBindsHer) {
  must(grant_of({want(kRoot, LEASE_EXCLUSIVE)}));
  set_rules({{.paths = {"/"}, .access = fs::Access::kRead, .clients = {"cat"}}});
  EXPECT_TRUE(cat.link->closed);
  EXPECT_FALSE(ann.link->closed);
  must(connect(cat));
  must(submit({op::create(kRoot, "unsent", cat.new_inode())}));
  EXPECT_ERRNO(submit({op::create(kRoot, "never.pem", cat.new_inode())}), EROFS);
  send(cat, net::make_frame(proto::VERB_RECOVERED));
  EXPECT_ERRNO(attempt(op::create(kRoot, "later", cat.new_inode())), EROFS);
}

TEST_F(UnderPolicy, TheOldPolicyDoesNotOutlastALeaseTime) {
  must(grant_of({want(kRoot, LEASE_EXCLUSIVE)}));
  set_rules({{.paths = {"/"}, .access = fs::Access::kRead, .clients = {"cat"}}});
  must(connect(cat));
  pass(kLeaseTime);
  EXPECT_ERRNO(submit({op::create(kRoot, "late", cat.new_inode())}), EROFS);
}

TEST_F(Limited, ARevokedClientsWorkThatComesBackStaysUnderTheRuleOfItsRemovedFolder) {
  warden->replace({.rules = {{.paths = {"/secret"}, .clients = {"guest"}}}});
  must(connect(cat));
  const proto::Item key = item_at("secret/key");
  warden->revoke(cat.name);
  coordinator->release_client(cat.name, /*for_good=*/true);
  pass(0s);
  remove("secret", "key");
  remove("", "secret");
  cat.link->identity.client = "joined again";
  begin_recovery();
  write_in_conflict(key);
  EXPECT_EQ(conflict_copies(), (Listing{{"secret/key", "xecret/key"}}));
}

TEST_F(Limited, AReadOnlyClientChangesNothing) {
  cat.read_only = true;
  must(connect(cat));
  EXPECT_ERRNO(attempt(op::truncate(file, 0)), EROFS);
  for (const proto::Command& command : {snapshot("", "s"), cloning("file", "copy"), publication("new", "")}) {
    EXPECT_ERRNO(order(command), EROFS);
  }
  EXPECT_THAT(listed("secret"), ElementsAre("key"));
}

TEST_F(Coordination, ReleasingAClientFreesItsLeasesAndLocksAtOnceAndKeepsItsWork) {
  proto::Release release;
  *release.add_pins() = pin_of(file, true);
  send(ann, net::make_frame(proto::VERB_RELEASE, release));
  const std::uint64_t waiting = ask(bob, file, LEASE_EXCLUSIVE);
  EXPECT_ERRNO(bob.reply(waiting), kWaiting);
  proto::VolumeReply before;
  coordinator->list_clients(before);
  EXPECT_EQ(before.clients(0).sessions(0).locked_files(), 1U);

  coordinator->release_client(ann.name, /*for_good=*/false);
  pass(0s);
  EXPECT_THAT(lease_in(must(bob.reply(waiting)), file).locks(), IsEmpty());
  must(connect(ann, {pin_of(file, true)}));
  EXPECT_THAT(ann.opened.lost_locks(), ElementsAre(raw(file)));
  must(commit(ann, {op::create(kRoot, "unsent", ann.new_inode())}));
}

TEST_F(Coordination, AFrameOfARevokedClientThatWasOnItsWayIsDropped) {
  warden->revoke(ann.name);
  const kv::Version before = version();
  EXPECT_ERRNO(commit(ann, {op::create(kRoot, "late", ann.new_inode())}), kWaiting);
  EXPECT_TRUE(ann.link->closed);
  EXPECT_EQ(version(), before);
}

}  // namespace
}  // namespace hither::server
