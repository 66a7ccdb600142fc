#include <gmock/gmock.h>

#include "fs/inode_numbers.h"
#include "server/commanding.h"

namespace hither::server {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::UnorderedElementsAre;

struct Snapshots : Commanding {
  std::vector<std::string> diff(const std::string& folder, const std::string& name) {
    proto::Command command = at(folder);
    command.mutable_compare()->set_snapshot(name);
    const proto::Outcome outcome = must(run(command));
    std::vector<std::string> lines;
    for (const proto::Difference& one : outcome.comparison().differences()) {
      lines.push_back("?+-MA"[one.kind()] + one.path());
    }
    return lines;
  }

  Result<proto::SessionOpened> open_view(const std::string& name, std::int64_t at_s = 0) {
    proto::OpenSession request;
    request.set_secret(std::to_string(requests));
    request.set_snapshot(name);
    if (at_s != 0) {
      request.mutable_at()->set_seconds(at_s);
    }
    cat.link = std::make_shared<Recorder>();
    return cat.reply<proto::SessionOpened>(send(cat, net::make_frame(proto::VERB_OPEN_SESSION, request)));
  }

  Result<proto::Grant> acquire_past(kv::Version past, InodeId inode) {
    proto::Acquire request;
    *request.add_wants() = want(inode);
    request.set_version(past);
    return cat.reply(send(cat, net::make_frame(proto::VERB_ACQUIRE, request)));
  }
};

TEST_F(Snapshots, WaitsForWhatAClientHasNotSentAndLeavesItsLeases) {
  put("work/a", "old");
  const InodeId inode = inode_at("work/a");
  change(write(inode, 0, "one"), "one");
  const Pending pending = start(snapshot("work", "s"));
  EXPECT_ERRNO(*pending, kWaiting);
  contents[std::string(chunk::Digest::of("two").view())] = "two";
  must(commit(ann, {write(inode, 0, "two")}, "two"));
  EXPECT_EQ(answer_flushes(bob), 0U);
  settle();
  EXPECT_THAT(must(*pending).unreachable(), IsEmpty());
  EXPECT_OK(commit(ann, {op::truncate(inode, 0)}));
  EXPECT_EQ(read_tree("work/.snapshots/s"), (Listing{{"a", "two"}}));
}

TEST_F(Snapshots, NamesAClientThatStaysSilent) {
  const Pending pending = start(snapshot("", "s"));
  pass(kLeaseTime - 1s);
  EXPECT_ERRNO(*pending, kWaiting);
  pass(2s);
  EXPECT_THAT(must(*pending).unreachable(), ElementsAre("ann"));
}

TEST_F(Snapshots, NamesAClientThatCannotSend) {
  const Pending pending = start(snapshot("", "s"));
  answer_flushes(ann, true);
  settle();
  EXPECT_THAT(must(*pending).unreachable(), ElementsAre("ann"));
}

TEST_F(Snapshots, AsksAgainOnANewConnection) {
  const Pending pending = start(snapshot("", "s"));
  must(connect(ann));
  EXPECT_EQ(answer_flushes(ann), 1U);
  settle();
  EXPECT_THAT(must(*pending).unreachable(), IsEmpty());
}

TEST_F(Snapshots, WaitsForRecoveriesAfterARestart) {
  must(restart());
  const Pending pending = start(snapshot("", "s"));
  recover(ann);
  EXPECT_ERRNO(*pending, kWaiting);
  recover(bob);
  EXPECT_THAT(must(*pending).unreachable(), IsEmpty());
}

TEST_F(Snapshots, TwoInOneGroupAreOfDifferentVersions) {
  put("a/x", "x");
  const Pending first = start(snapshot("a", "1"));
  const Pending second = start(snapshot("a", "2"));
  settle();
  EXPECT_LT(must(*first).snapshots(0).version(), must(*second).snapshots(0).version());
}

TEST_F(Snapshots, BadNamesChangeNothing) {
  must(run(snapshot("", "s")));
  put("taken/.snapshots", "mine");
  const kv::Version before = version();
  EXPECT_ERRNO(run(snapshot("", "s")), EEXIST);
  EXPECT_ERRNO(run(snapshot("", "a/b")), EINVAL);
  EXPECT_ERRNO(run(snapshot("file", "s")), ENOTDIR);
  EXPECT_ERRNO(run(snapshot("nowhere", "s")), ENOENT);
  EXPECT_ERRNO(run(snapshot("taken", "s")), EEXIST);
  EXPECT_ERRNO(run(snapshot(".snapshots/s", "t")), EROFS);
  EXPECT_ERRNO(run(restoration("", "unknown")), ENOENT);
  EXPECT_EQ(version(), before);
}

TEST_F(Snapshots, AReadOnlyClientMayLookButNotChange) {
  cat.read_only = true;
  must(connect(cat));
  const auto ask = [&](const proto::Command& command) {
    const std::uint64_t request = send(cat, net::make_frame(proto::VERB_COMMAND, command));
    settle();
    return cat.reply<proto::Outcome>(request);
  };
  proto::Command listing = at("");
  listing.set_list_snapshots(true);
  EXPECT_OK(ask(listing));
  EXPECT_ERRNO(ask(snapshot("", "s")), EROFS);
  EXPECT_ERRNO(ask(cloning("file", "copy")), EROFS);
  EXPECT_ERRNO(ask(limit("", 1)), EPERM);
}

TEST_F(Snapshots, DiffListsWhatChangedAndRestoreUndoesIt) {
  for (const char* path : {"w/same", "w/edited", "w/chmod", "w/gone/deep", "w/retyped", "outside"}) {
    put(path, path);
  }
  const Listing before = read_tree("w");
  must(run(snapshot("w", "s")));
  const InodeId edited = inode_at("w/edited");
  change(write(edited, 1, "new"), "new");
  change(op::set_mode(inode_at("w/chmod"), 0600));
  remove("w/gone", "deep");
  remove("w", "gone");
  remove("w", "retyped");
  put("w/retyped/inner", "inner");
  put("outside", "later");
  EXPECT_THAT(diff("w", "s"),
              UnorderedElementsAre("Medited", "Achmod", "-gone", "-gone/deep", "Mretyped", "+retyped/inner"));

  must(run(restoration("w", "s")));
  EXPECT_EQ(read_tree("w"), before);
  EXPECT_THAT(diff("w", "s"), IsEmpty());
  EXPECT_EQ(inode_at("w/edited"), edited);
  EXPECT_EQ(content_of(item_at("outside")), "later");
}

TEST_F(Snapshots, RestoreIsOneCommitThatWaitsForReaders) {
  put("w/a", "a");
  put("w/b", "b");
  must(run(snapshot("w", "s")));
  put("w/a", "A");
  put("w/b", "B");
  look_at(bob, inode_at("w/b"));
  const Pending pending = start(restoration("w", "s"));
  answer_flushes(ann);
  give_back(ann);
  const kv::Version before = version();
  EXPECT_ERRNO(*pending, kWaiting);
  EXPECT_EQ(give_back(bob), 1U);
  EXPECT_OK(*pending);
  EXPECT_EQ(version(), before + 1);
  EXPECT_EQ(read_tree("w"), (Listing{{"a", "a"}, {"b", "b"}}));
}

TEST_F(Snapshots, RestoreBringsBackHardLinksAndSparesNamesOutside) {
  put("w/a", "shared");
  put("w/c", "old");
  change(op::link(inode_at("w"), "b", inode_at("w/a")));
  must(run(snapshot("w", "s")));
  remove("w", "a");
  remove("w", "b");
  change(op::link(kRoot, "outside", inode_at("w/c")));
  change(write(inode_at("outside"), 0, "new"), "new");
  must(run(restoration("w", "s")));
  EXPECT_EQ(inode_at("w/a"), inode_at("w/b"));
  EXPECT_EQ(item_at("w/a").record().links(), 2U);
  EXPECT_EQ(content_of(item_at("w/c")), "old");
  EXPECT_EQ(content_of(item_at("outside")), "new");
}

TEST_F(Snapshots, RestoreKeepsAFileWhoseNamesAreAllInside) {
  put("w/a", "old");
  const InodeId inode = inode_at("w/a");
  change(op::link(inode_at("w"), "b", inode));
  must(run(snapshot("w", "s")));
  change(write(inode, 0, "new"), "new");
  change(op::link(inode_at("w"), "c", inode));
  must(run(restoration("w", "s")));
  EXPECT_EQ(read_tree("w"), (Listing{{"a", "old"}, {"b", "old"}}));
  EXPECT_EQ(inode_at("w/a"), inode);
  EXPECT_EQ(inode_at("w/b"), inode);
}

TEST_F(Snapshots, RestoreNeverRemovesAQuota) {
  put("w/team/a", "a");
  must(run(limit("w/team", 100)));
  must(run(snapshot("w", "s")));
  change(op::rename(inode_at("w"), "team", inode_at("w/team"), inode_at("w"), "moved"));
  EXPECT_ERRNO(run(restoration("w", "s")), EPERM);
}

TEST_F(Snapshots, RestoreNeverRemovesAnotherSnapshot) {
  put("w/a", "a");
  must(run(snapshot("w", "s")));
  put("w/a", "A");
  put("w/inner/b", "b");
  must(run(snapshot("w/inner", "t")));
  const Listing before = read_tree("w");
  EXPECT_ERRNO(run(restoration("w", "s")), ENOTEMPTY);
  EXPECT_EQ(read_tree("w"), before);
}

TEST_F(Snapshots, AViewIsNamedByItsFolderWhereTwoShareAName) {
  put("a/x", "x");
  put("b/y", "y");
  must(run(snapshot("a", "s")));
  EXPECT_EQ(must(open_view("s")).view_top(), raw(inode_at("a")));
  must(run(snapshot("b", "s")));
  EXPECT_ERRNO(open_view("s"), EINVAL);
  EXPECT_ERRNO(open_view("t"), ENOENT);
  EXPECT_EQ(must(open_view("b/s")).view_top(), raw(inode_at("b")));
  EXPECT_ERRNO(commit(cat, {}), EROFS);
}

TEST_F(Snapshots, AViewOfATimeShowsTheLastCommitBeforeIt) {
  coordinator->configure({.retention = 1h});
  const std::int64_t began_s = wall_s;
  for (const char* content : {"1", "22", "333"}) {
    wall_s += 10;
    change(write(file, 0, content), content);
  }
  for (const auto& [after_s, size] : {std::pair(9, 0U), {10, 1U}, {19, 1U}, {20, 2U}, {30, 3U}}) {
    const kv::Version past = must(open_view("", began_s + after_s)).view();
    EXPECT_EQ(lease_in(must(acquire_past(past, file)), file).record().size(), size) << after_s;
  }
  EXPECT_THAT(ann.take_recalls(), IsEmpty());
  EXPECT_ERRNO(acquire_past(version() + 1, file), ESTALE);
  EXPECT_ERRNO(open_view("", wall_s + 3600), ERANGE);
  EXPECT_THAT(open_view("", began_s - 1).error().message,
              HasSubstr("the earliest time is 1970-01-12T13:46:40Z"));
  wall_s += 3600;
  EXPECT_THAT(open_view("", began_s).error().message, HasSubstr("the earliest time is 1970-01-12T13:47:10Z"));
}

TEST_F(Snapshots, ARestartDoesNotWaitForAView) {
  must(run(snapshot("", "s")));
  must(open_view("s"));
  must(restart());
  recover(ann);
  recover(bob);
  EXPECT_OK(bob.reply(ask(bob, file)));
}

}  // namespace
}  // namespace hither::server
