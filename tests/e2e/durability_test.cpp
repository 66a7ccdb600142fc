// What survives the end, clean or not, of a client, of the server, or of both.
#include <sys/syscall.h>

#include <csignal>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

/// One change of every kind, none of which needs the server in a folder that this client made.
void do_work(const Path& top) {
  make_folder(top / "folder");
  put(top / "folder/small", "small");
  put(top / "draft", random_bytes(5 * kMiB));
  must(sys(rename(top / "draft", top / "folder/big")));
  must(sys(truncate(top / "folder/big", 4 * kMiB + 1)));
  must(sys(link(top / "folder/small", top / "second-name")));
  must(sys(symlink("folder/big", top / "pointer")));
  must(sys(chmod(top / "folder/small", 0640)));
  must(set_xattr(top / "folder", "user.colour", "green"));
  put(top / "temporary", "gone");
  must(sys(unlink(top / "temporary")));
}

class Durability : public WithFuse {
 protected:
  /// Returns a folder that the client holds exclusively, and that the server knows.
  Path start(const Words& server_flags) {
    start_server(server_flags);
    Path top = mount_client().root() / "top";
    make_folder(top);
    client().sync();
    return top;
  }

  /// Returns that folder as a new client sees it.
  Path lose_both_sides() {
    server().kill();
    client().kill();
    client().delete_state();
    client().delete_cache();
    server().start();
    return mount_client().root() / "top";
  }

  static void expect_work(const Path& top) {
    EXPECT_EQ(names_in(top), (Names{"folder", "pointer", "second-name"}));
    EXPECT_EQ(names_in(top / "folder"), (Names{"big", "small"}));
    EXPECT_EQ(summary(get(top / "pointer")), summary(random_bytes(4 * kMiB + 1)));
    EXPECT_EQ(get(top / "second-name"), "small");
    EXPECT_EQ(permissions_of(top / "second-name"), 0640U);
    EXPECT_EQ(must(get_xattr(top / "folder", "user.colour")), "green");
  }

  /// The server is frozen meanwhile, so that all of the work is still unsent when the mount ends.
  void expect_drained_after(const std::function<void()>& end_mount) {
    const Path top = start({});
    server().signal(SIGSTOP);
    do_work(top);
    EXPECT_EQ(client().status("safe"), "false");
    end_mount();
    await("the mount to go", [&] { return !is_mounted(client().root()); });
    server().signal(SIGCONT);
    EXPECT_EQ(client().await_exit(), 0);
    expect_work(lose_both_sides());
  }

  void expect_only_a_pause(std::chrono::seconds outage) {
    const Path top = start(kShortLease);
    Event opened;
    Event server_gone;
    Process writer([&] {
      const Descriptor file = must_open(top / "file", O_RDWR | O_CREAT);
      write_once(file, "before ");
      opened.set();
      server_gone.wait();
      write_once(file, "during ");
      EXPECT_OK(sys(fsync(file.get())));
      write_once(file, "after");
      EXPECT_EQ(get(file, 0, 100), "before during after");
    });
    opened.wait();
    server().kill();
    server_gone.set();
    std::this_thread::sleep_for(outage);
    await("the client to notice", [&] { return client().status("connected") == "false"; });
    EXPECT_TRUE(writer.running());
    server().start();
    EXPECT_EQ(writer.wait(), 0);
    EXPECT_EQ(get(mount_client().root() / "top/file"), "before during after");
  }
};

TEST_F(Durability, FsyncSurvivesTheLossOfBothSides) {
  const Path top = start(kShortLease);
  const std::string bytes = random_bytes(6 * kMiB);
  make_folder(top / "new");
  for (const std::size_t size : {bytes.size(), std::size_t{10}}) {
    const Descriptor file = must_open(top / "new" / std::to_string(size), O_WRONLY | O_CREAT);
    put(file, 0, bytes.substr(0, size));
    must(sys(fsync(file.get())));
  }
  const Path found = lose_both_sides() / "new";
  EXPECT_EQ(summary(get(found / std::to_string(bytes.size()))), summary(bytes));
  EXPECT_EQ(get(found / "10"), bytes.substr(0, 10));
}

TEST_F(Durability, SyncSurvivesTheLossOfBothSides) {
  do_work(start(kShortLease));
  client().sync();
  EXPECT_EQ(client().status("safe"), "true");
  expect_work(lose_both_sides());
}

TEST_F(Durability, FsyncOfAFolderKeepsARenameAndTheContentBeforeIt) {
  const Path top = start(kShortLease);
  put(top / "file", "old");
  client().sync();
  put(top / "file.new", "new");
  must(sys(rename(top / "file.new", top / "file")));
  must(sys(fsync(must_open(top, O_RDONLY).get())));
  const Path found = lose_both_sides();
  EXPECT_EQ(names_in(found), Names{"file"});
  EXPECT_EQ(get(found / "file"), "new");
}

TEST_F(Durability, AWriteWithOSyncIsOnTheServerWhenItReturns) {
  const Descriptor file = must_open(start(kShortLease) / "file", O_WRONLY | O_CREAT | O_SYNC);
  write_once(file, "kept");
  EXPECT_EQ(get(lose_both_sides() / "file"), "kept");
}

TEST_F(Durability, WorkIsSentWithoutBeingAskedFor) {
  do_work(start(kShortLease));
  await("the work to be sent", [&] { return client().status("safe") == "true"; });
  expect_work(lose_both_sides());
}

TEST_F(Durability, TheNextMountReplaysTheJournalOfAKilledOne) {
  const Path top = start({});
  server().kill();
  do_work(top);
  client().kill();
  client().delete_cache();
  server().start();
  client().mount();
  expect_work(top);
  client().unmount();
  expect_work(lose_both_sides());
}

TEST_F(Durability, UnmountWithNoServerSaysWhatIsUnsentAndKeepsIt) {
  const Path top = start({});
  server().kill();
  do_work(top);
  const Outcome outcome = run(client().command({"unmount", client().root().text()}));
  EXPECT_EQ(outcome.status, 1);
  EXPECT_TRUE(outcome.errors.contains("MiB") && outcome.errors.contains("is kept on this machine"))
      << outcome.errors;
  client().await_exit();
  server().start();
  client().mount();
  expect_work(top);
}

TEST_F(Durability, AKilledMountFailsCallsAndHidesTheFolderBeneath) {
  start(kShortLease);
  client().kill();
  EXPECT_ERRNO(try_open(client().root() / "file", O_WRONLY | O_CREAT), ENOTCONN);
}

TEST_F(Durability, FsyncWaitsWhileTheServerIsAway) {
  const Path top = start({});
  server().signal(SIGSTOP);
  Process writer([&] { EXPECT_OK(sys(fsync(must_open(top / "file", O_WRONLY | O_CREAT).get()))); });
  writer.await_blocked_in(SYS_fsync);
  EXPECT_EQ(client().status("safe"), "false");
  EXPECT_TRUE(writer.running());
  server().signal(SIGCONT);
  EXPECT_EQ(writer.wait(), 0);
}

TEST_F(Durability, AServerRestartIsOnlyAPauseForAnOpenDescriptor) {
  expect_only_a_pause(std::chrono::seconds(0));
}

TEST_F(Durability, AnOutageLongerThanTheLeaseIsOnlyAPauseToo) {
  expect_only_a_pause(std::chrono::seconds(3));
}

TEST_F(Durability, APlainUmountDrainsTheJournal) {
  expect_drained_after([&] {
    must_run({.words = (geteuid() == 0 ? Words{"umount"} : Words{"fusermount3", "-u"}) +
                       Words{client().root().text()}});
  });
}

TEST_F(Durability, SigtermDrainsTheJournal) {
  expect_drained_after([&] { client().signal(SIGTERM); });
}

TEST_F(Durability, AFileThatIsOpenAtSigtermCanStillBeFinished) {
  const Path top = start({});
  {
    const Descriptor file = must_open(top / "file", O_WRONLY | O_CREAT);
    put(file, 0, "first");
    client().signal(SIGTERM);
    await("the mount to go", [&] { return !is_mounted(client().root()); });
    put(file, 5, " and last");
  }
  EXPECT_EQ(client().await_exit(), 0);
  EXPECT_EQ(get(lose_both_sides() / "file"), "first and last");
}

}  // namespace
}  // namespace hither::e2e
