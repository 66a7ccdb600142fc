#include <gmock/gmock.h>

#include <future>

#include "server/chunked/watch_hub.h"
#include "server/commanding.h"

namespace hither::server {
namespace {

using testing::ElementsAre;

/// For one request.
struct Mailbox final : Recorder {
  void send(net::Frame frame) override { reply.set_value(std::move(frame)); }

  std::promise<net::Frame> reply;
};

struct Watching : Commanding {
  Result<proto::Events> begin(const std::string& folder, const std::string& from = "") {
    proto::Command command = at(folder);
    command.mutable_watch()->set_cursor(from);
    HITHER_ASSIGN(const proto::Outcome outcome, run(command));
    cursor = outcome.events().cursor();
    return outcome.events();
  }

  /// There must be one.
  std::vector<std::string> next(std::uint32_t window = 100) {
    const std::array<std::string, 10> words{"?",      "create",  "modify",   "attributes", "remove",
                                            "rename", "publish", "exchange", "in",         "out"};
    proto::Command command;
    command.mutable_watch()->set_cursor(cursor);
    command.mutable_watch()->set_window(window);
    const auto mailbox = std::make_shared<Mailbox>();
    mailbox->identity = watcher;
    std::future<net::Frame> reply = mailbox->reply.get_future();
    hub.note_commit(coordinator->version());
    hub.watch(mailbox, {}, command);
    const proto::Events events = must(net::parse<proto::Outcome>(reply.get())).events();
    std::vector<std::string> lines;
    for (const proto::Event& event : events.events()) {
      lines.push_back(words.at(event.kind()) + " " + (event.from().empty() ? "" : event.from() + " ") +
                      event.path());
    }
    cursor = events.cursor();
    ended = events.ended();
    return lines;
  }

  WatchHub hub{store, warden};
  net::Peer watcher;
  std::string cursor;
  bool ended = false;
};

TEST_F(Watching, ACursorOfTheWholeVolumeShowsAWatcherOnlyWhatItMayRead) {
  put("w/before", "");
  warden->replace({.rules = {{.paths = {"*.pem"}, .clients = {"watcher"}}}});
  must(begin(""));
  put("outside", "");
  put("w/key.pem", "");
  put("w/seen", "");
  const InodeId folder = inode_at("w");
  change(op::rename(kRoot, "file", file, folder, "came"));
  change(op::rename(folder, "came", file, folder, "hidden.pem"));
  watcher = {.name = "watcher", .folder = "/w"};
  EXPECT_THAT(next(), ElementsAre("publish w/seen", "in w/came", "out w/came"));
}

TEST_F(Watching, TellsChangesInOrderWithThePathsThatTheyHad) {
  put("w/d/before", "before");
  must(begin("w"));
  const InodeId folder = inode_at("w");
  const InodeId directory = inode_at("w/d");
  const InodeId made = ann.new_inode();
  change(op::create(directory, "a", made));
  change(op::rename(folder, "d", directory, folder, "e"));
  change(write(made, 0, "x"), "x");
  change(write(file, 0, "unseen"), "unseen");
  change(op::rename(kRoot, "file", file, directory, "came"));
  change(op::rename(directory, "a", made, kRoot, "went"));
  change(op::set_mode(folder, 0700));
  put("w/model", "weights");
  must(run(cloning("w/e", "w/f")));
  remove("w", "model");
  EXPECT_THAT(next(), ElementsAre("create d/a", "rename d e", "modify e/a", "in e/came", "out e/a",
                                  "attributes .", "publish model", "create f", "remove model"));
}

TEST_F(Watching, SeesAWriteThroughANameOutside) {
  put("w/a", "a");
  const InodeId inode = inode_at("w/a");
  change(op::link(kRoot, "outside", inode));
  must(begin("w"));
  change(write(inode, 0, "x"), "x");
  EXPECT_THAT(next(), ElementsAre("modify a"));
}

TEST_F(Watching, SendsNoMoreThanTheWindowAndResumesAfterARestart) {
  must(begin(""));
  acquire(ann, want(kRoot, LEASE_EXCLUSIVE));
  must(commit(ann, {op::create(kRoot, "a", ann.new_inode()), op::create(kRoot, "b", ann.new_inode()),
                    op::create(kRoot, "c", ann.new_inode())}));
  EXPECT_THAT(next(2), ElementsAre("create a", "create b"));
  must(restart());
  recover(ann);
  recover(bob);
  must(begin("", cursor));
  EXPECT_THAT(next(2), ElementsAre("create c"));
}

TEST_F(Watching, AFailedCommandLeavesNoEvent) {
  must(begin(""));
  proto::Command command = publication("new/a", "a");
  command.mutable_publish()->mutable_items(0)->set_if_generation("other");
  EXPECT_ERRNO(run(command), ESTALE);
  put("b", "b");
  EXPECT_THAT(next(), ElementsAre("publish b"));
}

TEST_F(Watching, EndsWithItsFolder) {
  put("w/a", "a");
  must(begin("w"));
  remove("w", "a");
  remove("", "w");
  EXPECT_FALSE(must(begin("w", cursor)).ended());
  EXPECT_THAT(next(), ElementsAre("remove a", "remove ."));
  EXPECT_TRUE(ended);
  EXPECT_EQ(must(Cursor::parse(cursor)).version, version() + 1);
  EXPECT_TRUE(must(begin("w", cursor)).ended());
}

TEST_F(Watching, RefusesACursorThatIsNotItsOwn) {
  put("w/a", "a");
  const std::string good = must(begin("w")).cursor();
  EXPECT_ERRNO(begin("", good), EINVAL);
  EXPECT_ERRNO(begin("w", "nonsense"), EINVAL);
  Cursor foreign = must(Cursor::parse(good));
  ++foreign.history_id;
  EXPECT_ERRNO(begin("w", foreign.text()), ESTALE);
}

}  // namespace
}  // namespace hither::server
