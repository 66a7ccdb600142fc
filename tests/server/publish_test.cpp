#include "server/commanding.h"

namespace hither::server {
namespace {

using Publishing = Commanding;

proto::Publication& item_of(proto::Command& command) { return *command.mutable_publish()->mutable_items(0); }

TEST_F(Publishing, HonoursItsConditions) {
  proto::Command first = publication("a", "first");
  item_of(first).set_if_absent(true);
  const std::string generation = must(run(first)).description().item().generation();
  EXPECT_ERRNO(run(first), EEXIST);

  proto::Command second = publication("a", "second");
  item_of(second).set_if_generation(generation);
  EXPECT_OK(run(second));
  EXPECT_ERRNO(run(second), ESTALE);
  EXPECT_EQ(content_of(item_at("a")), "second");
}

TEST_F(Publishing, AConditionSeesWhatAMountHasNotSent) {
  proto::Command command = publication("late", "published");
  item_of(command).set_if_absent(true);
  const Pending pending = start(command);
  must(commit(ann, {op::create(kRoot, "late", ann.new_inode())}));
  settle();
  EXPECT_ERRNO(*pending, EEXIST);
}

TEST_F(Publishing, ARequestIdActsOnceEvenAcrossARestart) {
  proto::Command command = publication("a", "first");
  command.set_request_id("step-7");
  const proto::Outcome first = must(run(command));
  EXPECT_FALSE(first.repeated());
  put("a", "later");
  must(restart());
  recover(ann);
  recover(bob);
  const proto::Outcome again = must(run(command));
  EXPECT_TRUE(again.repeated());
  EXPECT_EQ(again.description().item().generation(), first.description().item().generation());
  EXPECT_EQ(content_of(item_at("a")), "later");

  command.mutable_place()->set_path("b");
  EXPECT_ERRNO(run(command), EEXIST);
  EXPECT_ERRNO(look_up("b"), ENOENT);
}

TEST_F(Publishing, IsAllOrNothing) {
  proto::Command command = publication("new/deep", "there");
  item_of(command).set_path("a");
  proto::Publication& second = *command.mutable_publish()->add_items() = command.publish().items(0);
  second.set_path("b");
  second.mutable_extents(0)->set_chunk(std::string(chunk::Digest::of("other").view()));
  EXPECT_ERRNO(run(command), ENODATA);
  EXPECT_ERRNO(look_up("new"), ENOENT);
  EXPECT_EQ(coordinator->summary().inodes, 1U);
}

TEST_F(Publishing, MakesOnlySoManyFolders) {
  proto::Command command = publication("top", "");
  const proto::Publication first = item_of(command);
  command.mutable_publish()->clear_items();
  for (int item = 0; item < 4096; ++item) {
    (*command.mutable_publish()->add_items() = first).set_path(std::to_string(item) + "/a/b/c/d/file");
  }
  EXPECT_ERRNO(run(command), EINVAL);
  EXPECT_ERRNO(look_up("top"), ENOENT);
}

TEST_F(Publishing, AWriteTakesAwayTheDigestAndLeavesTheType) {
  proto::Command command = publication("a", "first");
  item_of(command).mutable_origin()->set_digest("sha256:00");
  item_of(command).mutable_origin()->set_content_type("text/plain");
  must(run(command));
  EXPECT_EQ(item_at("a").record().origin().digest(), "sha256:00");
  change(write(inode_at("a"), 0, "x"), "x");
  EXPECT_EQ(item_at("a").record().origin().digest(), "");
  EXPECT_EQ(item_at("a").record().origin().content_type(), "text/plain");
}

TEST_F(Publishing, ACommandEndsWithItsConnection) {
  const Link link = std::make_shared<Recorder>();
  coordinator->handle(link, net::make_frame(proto::VERB_COMMAND, publication("a", "abandoned")));
  pass(0s);
  coordinator->disconnected(link);
  settle();
  EXPECT_ERRNO(look_up("a"), ENOENT);
}

}  // namespace
}  // namespace hither::server
