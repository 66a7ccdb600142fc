// Snapshots, time travel and clones.
#include <fmt/core.h>
#include <gmock/gmock.h>

#include <csignal>
#include <filesystem>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

std::string this_moment() {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return fmt::format("@{}.{:09}", now.tv_sec, now.tv_nsec);
}

struct History : TwoMounts {
  Command snapshot(const std::string& action, const Path& folder, const Words& rest = {}) {
    return client().command(Words{"snapshot", action, folder.text()} + rest);
  }

  Command clone(const Path& from, const Path& to) {
    return client().command({"clone", from.text(), to.text()});
  }

  Command mounting(const Words& flags) {
    return client().command(Words{"mount", Client::kProfile, local_folder(numbered("view", ++views)).text()} +
                            flags);
  }

  std::uint64_t volume_figure(const std::string& name) {
    return std::stoull(field_of(server().command({"volume", "list", "--json"}), name));
  }

  /// One of each kind of thing.
  static Path make_tree(const Path& top) {
    make_folder(top);
    make_folder(top / "inner", 0750);
    put(top / "small", "small");
    put(top / "inner/large", random_bytes(2 * kMiB));
    must(sys(symlink("small", top / "pointer")));
    must(set_xattr(top / "small", "user.colour", "green"));
    return top;
  }

  static void wreck(const Path& top) {
    put(top / "small", "wrecked");
    std::filesystem::remove_all((top / "inner").text());
    put(top / "litter", "litter");
  }

  int views = 0;
};

TEST_F(History, SnapshotHoldsTheUnsyncedWritesOfEveryClientAndNeverChanges) {
  const Path top = make_tree(a_ / "top");
  const Descriptor open_elsewhere = must_open(b_ / "top/theirs", O_WRONLY | O_CREAT);
  write_once(open_elsewhere, "not synced");
  must_run(snapshot("create", top, {"first"}));
  const std::string before = describe_tree(top);
  write_once(open_elsewhere, ", and later");
  wreck(top);

  EXPECT_EQ(get(top / ".snapshots/first/theirs"), "not synced");
  EXPECT_EQ(describe_tree(b_ / "top/.snapshots/first"), before);
  EXPECT_THAT(names_in(top), ElementsAre("litter", "pointer", "small", "theirs"));
  EXPECT_THAT(names_in(top / ".snapshots"), ElementsAre("first"));
  EXPECT_ERRNO(try_open(top / ".snapshots/first/small", O_WRONLY), EROFS);
  EXPECT_ERRNO(sys(unlink(top / ".snapshots/first/small")), EROFS);
  EXPECT_ERRNO(sys(mkdir(top / ".snapshots/first/new", 0755)), EROFS);
}

TEST_F(History, SnapshotsAreListedOldestFirstUntilDeleted) {
  must_run(snapshot("create", a_, {"zebra"}));
  must_run(client().command({"snapshot", "create", "far:/", "ant"}));
  EXPECT_THAT(fields_in(must_run(snapshot("list", a_, {"--json"})), "name"), ElementsAre("zebra", "ant"));
  EXPECT_TRUE(exists(b_ / ".snapshots/zebra"));
  must_run(snapshot("delete", a_, {"zebra"}));
  EXPECT_FALSE(exists(b_ / ".snapshots/zebra"));
  EXPECT_THAT(must_run(snapshot("list", a_)), testing::StartsWith("ant  2"));
}

TEST_F(History, DiffListsWhatChanged) {
  const Path top = make_tree(a_ / "top");
  must_run(snapshot("create", top, {"first"}));
  EXPECT_EQ(must_run(snapshot("diff", top, {"first", "--json"})), "[]\n");
  wreck(b_ / "top");
  must(sys(chmod(top, 0700)));
  EXPECT_EQ(must_run(snapshot("diff", top, {"first"})),
            "attributes  ./\n"
            "removed     inner/\n"
            "removed     inner/large\n"
            "added       litter\n"
            "modified    small\n");
}

TEST_F(History, RestoreIsSeenByOpenMountsAndLeavesTheRestAlone) {
  const Path top = make_tree(a_ / "top");
  const std::string before = describe_tree(top);
  must_run(snapshot("create", top, {"good"}));
  wreck(b_ / "top");
  put(b_ / "outside", "kept");
  EXPECT_EQ(describe_tree(top), describe_tree(b_ / "top"));

  must_run(snapshot("restore", top, {"good"}));
  EXPECT_EQ(describe_tree(b_ / "top"), before);
  EXPECT_EQ(describe_tree(top), before);
  EXPECT_EQ(get(a_ / "outside"), "kept");
  put(b_ / "top/inner/large", "writable");
  EXPECT_EQ(describe_tree(top / ".snapshots/good"), before);
}

TEST_F(History, SnapshotCanBeMountedAndClonedFrom) {
  const Path top = make_tree(a_ / "top");
  const std::string before = describe_tree(top);
  must_run(snapshot("create", top, {"good"}));
  wreck(top);
  const Path view = mount_client({.flags = {"--snapshot", "good"}}).root();
  EXPECT_EQ(describe_tree(view), before);
  EXPECT_ERRNO(try_open(view / "new", O_WRONLY | O_CREAT), EROFS);
  must_run(clone(view, a_ / "again"));
  EXPECT_EQ(describe_tree(b_ / "again"), before);
  expect_refusal(clone(top, view / "new"), "read-only");
  expect_refusal(snapshot("create", view, {"other"}), "read-only");
}

TEST_F(History, MountAtShowsAnEarlierMoment) {
  make_tree(a_ / "top");
  client().sync();
  const std::string before = describe_tree(a_);
  const std::string moment = this_moment();
  wreck(a_ / "top");
  client().sync();
  must_run(server().command({"gc", "--grace", "0s"}));

  const Path view = mount_client({.flags = {"--at", moment}}).root();
  EXPECT_EQ(describe_tree(view), before);
  EXPECT_ERRNO(sys(unlink(view / "top/small")), EROFS);
  expect_refusal(mounting({"--at", "2 days ago"}), "the earliest time is 2");
  expect_refusal(mounting({"--at", "2199-01-01"}), "still to come");
  expect_refusal(mounting({"--at", "teatime"}), "'teatime' is not a time", 2);
}

TEST_F(History, GcKeepsWhatSnapshotsPinAndCollectsTheVersionsBetween) {
  const auto write_version = [&](std::uint64_t seed) {
    put(a_ / "file", random_bytes(kMiB, seed));
    client().sync();
  };
  write_version(1);
  must_run(snapshot("create", a_, {"first"}));
  write_version(2);
  write_version(3);
  const Command gc = server().command({"gc", "--grace", "0s"});
  must_run(gc);
  EXPECT_EQ(volume_figure("live_bytes"), kMiB);
  EXPECT_EQ(volume_figure("stored_bytes") / kMiB, 3U);
  EXPECT_EQ(volume_figure("history_bytes") / kMiB, 2U);
  // A mount shows what it last heard if the server is slow to answer.
  await("the mount to hear", [&] { return client(1).count("history_bytes") / kMiB == 2; });
  EXPECT_EQ(client(1).count("live_bytes"), kMiB);

  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  const auto shrinks_to = [&](std::uint64_t mebibytes) {
    await("the mounts to let go of old versions", [&] {
      must_run(gc);
      return volume_figure("stored_bytes") / kMiB == mebibytes;
    });
  };
  client().remount();
  client(1).remount();
  shrinks_to(2);
  EXPECT_EQ(summary(get(b_ / ".snapshots/first/file")), summary(random_bytes(kMiB, 1)));
  must_run(snapshot("delete", a_, {"first"}));
  client(1).remount();
  shrinks_to(1);
  EXPECT_EQ(volume_figure("history_bytes"), 0U);
}

TEST_F(History, BackupHasTheSnapshots) {
  const Path top = make_tree(a_ / "top");
  const std::string before = describe_tree(top);
  must_run(snapshot("create", top, {"good"}));
  wreck(top);
  client().unmount();
  client(1).unmount();
  const Path backup = local_folder("backup");
  EXPECT_THAT(must_run(server().command({"backup", backup.text()})), HasSubstr("1 snapshot "));
  server().stop();
  std::filesystem::remove_all(server().data().text());
  must_run(server().command({"restore", backup.text()}));
  server().start();
  EXPECT_EQ(describe_tree(mount_client().root() / "top/.snapshots/good"), before);
}

TEST_F(History, CloneIsAnIndependentCopyThatMovesNoData) {
  const Path top = make_tree(a_ / "top");
  put(b_ / "top/theirs", "not synced");
  must_run(clone(top, a_ / "copy"));
  const std::string before = describe_tree(top);
  EXPECT_EQ(describe_tree(b_ / "copy"), before);
  EXPECT_EQ(volume_figure("live_bytes") / kMiB, 4U);
  EXPECT_EQ(volume_figure("stored_bytes") / kMiB, 2U);
  wreck(b_ / "copy");
  EXPECT_EQ(describe_tree(top), before);

  must_run(snapshot("create", top, {"good"}));
  put(top / "small", "changed");
  must_run(clone(top / ".snapshots/good/small", top / "rescued"));
  EXPECT_EQ(get(top / "rescued"), "small");
}

TEST_F(History, BadInputIsOneSentenceAndChangesNothing) {
  const Path top = make_tree(a_ / "top");
  must_run(snapshot("create", top, {"taken"}));
  const std::string before = describe_tree(a_, Detail::kExact);
  expect_refusal(snapshot("create", top, {"taken"}), "already has a snapshot 'taken'");
  expect_refusal(snapshot("create", top, {"a/b"}), "cannot name a snapshot");
  expect_sentence(snapshot("create", top / "small", {"s"}), "is not a folder");
  expect_refusal(snapshot("create", top / "missing", {"s"}), "cannot find");
  expect_refusal(snapshot("create", local_folder("local"), {"s"}), "not on a Hither mount");
  expect_refusal(snapshot("create", top / ".snapshots/taken", {"s"}), "never change");
  for (const char* action : {"diff", "restore", "delete"}) {
    expect_refusal(snapshot(action, top, {"unknown"}), "no snapshot 'unknown'");
  }
  expect_refusal(mounting({"--snapshot", "unknown"}), "'unknown'");
  expect_refusal(clone(top, top / "inner/copy"), "itself");
  expect_refusal(clone(top / "inner", top / "small"), "already exists");
  expect_refusal(clone(top, a_ / "missing/copy"), "cannot find");
  expect_refusal(clone(top / "small", top / ".snapshots/taken/copy"), "never change");

  must_run(server().command({"volume", "create", "other"}));
  Client& stranger = new_client();
  stranger.join(server().invite({"--volume", "other"}));
  stranger.mount();
  expect_refusal(clone(top, stranger.root() / "copy"), "different volumes");
  EXPECT_EQ(describe_tree(a_, Detail::kExact), before);
  EXPECT_THAT(names_in(top / ".snapshots"), ElementsAre("taken"));
}

using AbsentClient = WithFuse;

TEST_F(AbsentClient, IsNamedByASnapshot) {
  start_server(kShortLease);
  const Path root = mount_client().root();
  const Client& sleeper = mount_client();
  put(sleeper.root() / "file", "text");
  sleeper.signal(SIGSTOP);
  const Outcome made = run(client().command({"snapshot", "create", root.text(), "partial"}));
  sleeper.signal(SIGCONT);
  EXPECT_EQ(made.status, 0);
  EXPECT_THAT(made.errors, HasSubstr(sleeper.root().text() + " is unreachable"));
}

}  // namespace
}  // namespace hither::e2e
