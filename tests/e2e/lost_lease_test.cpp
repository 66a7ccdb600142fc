// A client that is away for longer than its leases, with work that it has not sent.
#include <gmock/gmock.h>
#include <sys/file.h>
#include <sys/syscall.h>

#include <csignal>
#include <map>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;
using Files = std::map<std::string, std::string>;

struct LostLease : WithFuse {
  void SetUp() override {
    REQUIRE_FUSE();
    start_server({"--lease-time", "6s"});  // Work with no server must fit in it, on a busy machine too.
    must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
    ours = mount_client().root();
    theirs = mount_client().root();
    make_folder(ours / "top");
  }

  /// `work` is done while the server is dead, and its client then sleeps until `meanwhile` has been done.
  void sleep_on(const std::function<void()>& work, const std::function<void()>& meanwhile) {
    client().sync();
    server().kill();
    work();
    client().signal(SIGSTOP);
    server().start();
    meanwhile();
    client(1).sync();
    must_run(server().command({"gc", "--grace", "0s"}));
    client().signal(SIGCONT);
  }

  /// With the session's number left out of the names of copies.
  static void add_files(const Path& root, const std::string& folder, Files& files) {
    for (const std::string& name : names_in(root / folder)) {
      if (S_ISDIR(stat_of(root / (folder + name)).st_mode)) {
        add_files(root, folder + name + "/", files);
      } else {
        files[folder + name.substr(0, name.find('-'))] = get(root / (folder + name));
      }
    }
  }

  void expect_files(const Files& expected) const {
    for (const Path& root : {ours, theirs}) {
      Files files;
      add_files(root, "", files);
      EXPECT_EQ(files, expected);
    }
  }

  Path ours;
  Path theirs;
};

TEST_F(LostLease, WorkThatNobodyElseTouchedApplies) {
  put(ours / "top/ours", "one");
  sleep_on([&] { put(ours / "top/ours", "two"); }, [&] { put(theirs / "top/theirs", "three"); });
  client().sync();
  expect_files({{"top/ours", "two"}, {"top/theirs", "three"}});
}

TEST_F(LostLease, EveryKindOfCollisionLeavesTheirsAndKeepsOursBesideIt) {
  make_folder(ours / "top/folder");
  for (const char* name : {"written", "removed", "draft", "dropped"}) {
    put(ours / "top" / name, std::string("base of ") + name);
  }
  sleep_on(
      [&] {
        put(must_open(ours / "top/written", O_WRONLY), 0, "OURS");
        put(must_open(ours / "top/dropped", O_WRONLY), 0, "OURS");
        put(ours / "top/made", "ours");
        must(sys(rename(ours / "top/draft", ours / "top/target")));
        must(sys(unlink(ours / "top/removed")));
        put(ours / "top/folder/orphan", "ours");
      },
      [&] {
        for (const char* name : {"written", "made", "target", "removed"}) {
          put(theirs / "top" / name, "theirs");
        }
        must(sys(unlink(theirs / "top/dropped")));
        must(sys(rmdir(theirs / "top/folder")));
      });
  EXPECT_EQ(run(client().command({"sync", ours.text()})).status, 1);
  expect_files({{"top/written", "theirs"},
                {"top/written.conflict", "OURS of written"},
                {"top/dropped.conflict", "OURS of dropped"},
                {"top/made", "theirs"},
                {"top/made.conflict", "ours"},
                {"top/target", "theirs"},
                {"top/target.conflict", "base of draft"},
                {"top/removed", "theirs"},
                {"orphan.conflict", "ours"}});
  const std::string status = must_run(client().command({"status", ours.text()}));
  for (const std::string& told : {status, client().log(), server().log()}) {
    for (const char* name :
         {"written.conflict", "made.conflict", "target.conflict", "removed was not", "orphan.conflict"}) {
      EXPECT_THAT(told, HasSubstr(name));
    }
  }
}

TEST_F(LostLease, AnUnsentSqliteJournalNeverRollsBackTheOthersCommit) {
  const auto sql = [](const Path& root, const char* statements) {
    return Command{.words = {"sqlite3", (root / "top/db").text(), statements}};
  };
  must_run(sql(ours, "create table t(x); insert into t values('first')"));
  const Descriptor quiet = must_open(Path("/dev/null"), O_WRONLY);
  std::optional<Process> writer;
  sleep_on(
      [&] {
        writer.emplace(sql(ours, "pragma synchronous=normal; insert into t values('ours')"), quiet, quiet);
        writer->await_blocked_in(SYS_fdatasync);
      },
      [&] { must_run(sql(theirs, "insert into t values('theirs')")); });
  EXPECT_NE(writer->wait(), 0);
  EXPECT_THAT(run(client().command({"sync", ours.text()})).errors, HasSubstr("db-journal.conflict"));
  for (const Path& root : {theirs, ours}) {
    EXPECT_EQ(must_run(sql(root, "pragma integrity_check; select x from t")), "ok\nfirst\ntheirs\n");
  }
}

TEST_F(LostLease, AProgramWhoseLockWasTakenGetsEio) {
  Event locked;
  Event back;
  Process holder([&] {
    const Descriptor file = must_open(ours / "top/file", O_RDWR | O_CREAT);
    must(sys(flock(file.get(), LOCK_EX)));
    locked.set();
    back.wait();
    EXPECT_ERRNO(write_at(file, 0, "ours"), EIO);
  });
  locked.wait();
  sleep_on([] {}, [&] { must(sys(flock(must_open(theirs / "top/file", O_RDWR).get(), LOCK_EX))); });
  back.set();
  EXPECT_EQ(holder.wait(), 0);
  expect_files({{"top/file", ""}});
}

}  // namespace
}  // namespace hither::e2e
