// A folder that is served in place, and that programs on the server may change too.

#include <fmt/core.h>
#include <sys/mount.h>

#include <algorithm>
#include <csignal>
#include <cstdio>

#include "e2e/fixtures.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

constexpr uid_t kUser = 1234;

Words exclusive() { return {"--exclusive"}; }

void shell(const Path& folder, const std::string& script) {
  must_run({.words = {"env", "-C", folder.text(), "sh", "-ec", script}});
}

/// Nothing if the tree changes under the walk.
std::string try_describe(const Path& root) {
  return run({.words = {"env", "-C", root.text(), "sh", "-ec",
                        "find . -printf '%p %M %n %l\\n' | sort; find . -type f -exec cksum {} + | sort"}})
      .output;
}

class Export : public WithFuse {
 protected:
  /// No lease runs out, so whatever a mount learns it has been told.
  Server& prepare(const Words& flags = {}) {
    return new_server(Words{"--export", folder_.text(), "--lease-time", "1h"} + flags);
  }

  Path serve_and_mount(const Words& flags = {}, const MountOptions& options = {}) {
    prepare(flags).start();
    return mount_client(options).root();
  }

  /// Runs the prepared server by way of another program.
  void launch_with(const Words& launcher) {
    const Descriptor log = must_open(launched_log_, O_WRONLY | O_CREAT);
    const Command serving =
        server().command({"serve", "--listen", server().address(), "--export", folder_.text()});
    launched_.emplace(Command{.words = launcher + serving.words}, log, log);
    await("the server", [&] { return server().connect().has_value(); });
  }

  void expect_direct_changes_to_arrive(const Path& root) {
    for (const char* script :
         {"mkdir -p a/b/c other; echo one >a/b/c/file; echo top >top", "echo two >>a/b/c/file",
          "cp -p top ../times; echo TOP | dd of=top conv=notrunc; touch -r ../times top",
          "chmod 600 a/b/c/file", "mv a/b other/moved", "echo three >other/moved/c/file",
          "ln top a/link; ln -s ../top a/symlink", "echo by the link >a/link", "echo new >next; mv next top",
          "rm -r other; echo file >other"}) {
      shell(folder_, script);
      const std::string expected = try_describe(folder_);
      await(script, [&] { return try_describe(root) == expected; });
    }
  }

  void TearDown() override {
    WithFuse::TearDown();
    launched_.reset();
  }

  Path folder_ = local_folder("exported");
  Path launched_log_ = local_folder("launched") / "serve.log";
  std::optional<Process> launched_;
};

class EitherExport : public Export, public ::testing::WithParamInterface<Words> {};

INSTANTIATE_TEST_SUITE_P(, EitherExport, ::testing::Values(Words(), exclusive()),
                         [](const auto& mode) { return mode.param.empty() ? "WriteThrough" : "Exclusive"; });

TEST_P(EitherExport, ShowsTheFolderAsItIsAndLeavesOrdinaryFiles) {
  const auto fill = [](const Path& top) {
    put(top / "large", random_bytes(9 * kMiB + 1));
    put(must_open(top / "sparse", O_WRONLY | O_CREAT), 10 * kMiB, "end");
    put(top / "\xff\n", "not UTF-8");
    shell(top,
          "mkdir -p a/b .snapshots; echo text >a/b/file; ln a/b/file hard; ln -s /nowhere soft; mkfifo pipe;"
          "chmod 2750 a; chmod 400 hard; touch -d 2001-02-03 empty");
  };
  fill(folder_);
  const std::string before = describe_tree(folder_, Detail::kExact);
  const Path root = serve_and_mount(GetParam());
  EXPECT_EQ(describe_tree(root), describe_tree(folder_));
  EXPECT_GT(must(sys(lseek(must_open(root / "sparse", O_RDONLY).get(), 0, SEEK_DATA))), 0);
  EXPECT_EQ(stat_of(root / "hard").st_ino, stat_of(root / "a/b/file").st_ino);
  EXPECT_EQ(describe_tree(folder_, Detail::kExact), before);

  const Path twin = local_folder("twin");
  fill(twin);
  make_folder(root / "new");
  fill(root / "new");
  client().sync();
  EXPECT_EQ(describe_tree(folder_ / "new"), describe_tree(twin));
  EXPECT_EQ(stat_of(folder_ / "new/empty").st_mtime, stat_of(twin / "empty").st_mtime);
  EXPECT_EQ(describe_tree(mount_client().root(), Detail::kExact), describe_tree(root, Detail::kExact));
}

TEST_P(EitherExport, DirectChangesReachAMountThatHasCachedEverything) {
  expect_direct_changes_to_arrive(serve_and_mount(GetParam()));
}

TEST_P(EitherExport, OwnWritesAreReadBackOnceTheCachesHaveLostThem) {
  const Path root = serve_and_mount(GetParam(), {.flags = {"--cache-size", "0"}});
  const std::string bytes = random_bytes(6 * kMiB);
  put(root / "file", bytes);
  client().sync();
  const Descriptor file = must_open(root / "file", O_RDONLY);
  must(sys(unlink(root / "file")));
  EXPECT_EQ(posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED), 0);
  EXPECT_EQ(summary(get(file, 0, bytes.size())), summary(bytes));
  EXPECT_GE(client().count("chunk_bytes_fetched"), kMiB);
}

TEST_P(EitherExport, KillsOfTheServerAreOnlyPauses) {
  put(folder_ / "edited", "before");
  const Path root = serve_and_mount(GetParam());
  const ino_t number = stat_of(root / "edited").st_ino;
  EXPECT_EQ(get(root / "edited"), "before");
  const auto work = [](const Path& top, int round) {
    put(top / "draft", random_bytes(5000, static_cast<std::uint64_t>(round)));
    make_folder(top / numbered("d", round));
    must(sys(rename(top / "draft", top / numbered("d", round) / "file")));
    write_once(must_open(top / "log", O_WRONLY | O_CREAT | O_APPEND), numbered("\n", round));
  };
  constexpr int kRounds = 120;
  Process writer([&] {
    for (int round = 0; round < kRounds; ++round) {
      work(root, round);
    }
  });
  for (const int round : {5, 40, 80}) {
    await("the writer", [&] { return exists(folder_ / numbered("d", round)); });
    server().kill();
    put(folder_ / "edited", "since!");
    server().start();
  }
  EXPECT_EQ(writer.wait(), 0);
  client().sync();
  const Path twin = local_folder("twin");
  put(twin / "edited", "since!");
  for (int round = 0; round < kRounds; ++round) {
    work(twin, round);
  }
  EXPECT_EQ(describe_tree(folder_), describe_tree(twin));
  await("the recovery", [&] { return get(root / "edited") == "since!"; });
  EXPECT_EQ(describe_tree(root), describe_tree(twin));
  EXPECT_EQ(stat_of(root / "edited").st_ino, number);
}

TEST_F(Export, NothingThatTakesAFilesPlaceLeadsOutside) {
  const Path outside = local_folder("outside");
  shell(folder_, "mkdir swapped left; echo inside | tee file swapped/file left/file");
  put(outside / "file", "secret");
  const Path root = serve_and_mount();
  const Descriptor file = must_open(root / "file", O_RDWR);
  const std::array folders{must_open(root / "swapped", O_RDONLY), must_open(root / "left", O_RDONLY)};
  const auto use = [&](const Descriptor& folder, int round) {
    // Any of these may fail, and none follows a link on the client's side.
    const Descriptor opened(openat(folder.get(), "file", O_RDWR | O_NOFOLLOW));
    std::string start(6, '\0');
    EXPECT_FALSE(read_at(opened, 0, start) && start == "secret");
    std::ignore = write_at(opened, 0, "inside");
    fchmod(opened.get(), 0600);
    mkdirat(folder.get(), numbered("d", round).c_str(), 0755);
  };

  shell(folder_,
        "mv left ../outside; ln -s ../outside/left left; ln -sf ../outside/file file; ln -s ../outside link");
  const std::string before = describe_tree(outside, Detail::kExact);
  EXPECT_ERRNO(write_at(file, 0, "inside"), ESTALE);
  use(folders[1], 0);
  Event done;
  Process swapper([&] {
    while (!done.is_set()) {
      must(sys(renameat2(AT_FDCWD, folder_ / "swapped", AT_FDCWD, folder_ / "link", RENAME_EXCHANGE)));
      std::this_thread::yield();
    }
  });
  for (int round = 0; round < 30; ++round) {
    use(folders[0], round);
  }
  done.set();
  EXPECT_EQ(swapper.wait(), 0);
  EXPECT_EQ(describe_tree(outside, Detail::kExact), before);
}

TEST_F(Export, ShortLeasesStandInForWatchesThatRunOut) {
  const Words limited{
      "unshare", "-Ur", "sh", "-ec", R"(echo 1 >/proc/sys/user/max_inotify_watches; exec "$@")", "-"};
  if (run({.words = limited + Words{"true"}}).status != 0) {
    GTEST_SKIP() << "this needs user namespaces";
  }
  prepare();
  launch_with(limited);
  expect_direct_changes_to_arrive(mount_client().root());
  EXPECT_TRUE(get(launched_log_).contains("max_user_watches"));
}

TEST_F(Export, ACallThatHasReturnedIsInTheFolder) {
  const Path root = serve_and_mount();
  const Descriptor remote = must_open(root / "log", O_WRONLY | O_CREAT | O_APPEND);
  const Descriptor direct = must_open(folder_ / "log", O_WRONLY | O_APPEND);
  std::string expected;
  for (int round = 0; round < 10; ++round) {
    write_once(direct, "direct ");
    write_once(remote, "remote ");
    EXPECT_EQ(get(folder_ / "log"), expected += "direct remote ");
  }
  must(sys(rename(root / "log", root / "old")));
  EXPECT_EQ(names_in(folder_), Names{"old"});

  // The mount still believes that the name is free.
  EXPECT_FALSE(exists(root / "taken"));
  put(folder_ / "taken", "direct");
  EXPECT_ERRNO(try_open(root / "taken", O_WRONLY | O_CREAT | O_EXCL), EEXIST);
  EXPECT_EQ(get(folder_ / "taken"), "direct");
}

TEST_F(Export, AMountMayDoOnlyWhatTheServersUserMay) {
  REQUIRE_ROOT();
  make_folder(prepare().data());
  shell(folder_,
        "mkdir -m 700 private; mkdir theirs; echo text >private/file; echo text >secret; chmod 600 secret");
  for (const Path& own : {folder_, server().data()}) {
    must(sys(chown(own, kUser, kUser)));
  }
  launch_with({"setpriv", fmt::format("--reuid={}", kUser), fmt::format("--regid={}", kUser),
               "--clear-groups", "--pdeathsig=keep"});
  const Path root = mount_client().root();
  EXPECT_ERRNO(sys(mkdir(root / "theirs/new", 0755)), EACCES);
  EXPECT_ERRNO(sys(chmod(root / "secret", 0644)), EPERM);
  EXPECT_ERRNO(try_open(root / "private/file", O_RDONLY), EACCES);
  std::string start(4, '\0');
  EXPECT_FALSE(read_at(must_open(root / "secret", O_RDONLY), 0, start));
  write_once(must_open(root / "own", O_WRONLY | O_CREAT, 0444), "text");
  EXPECT_EQ(get(folder_ / "own"), "text");
  EXPECT_EQ(stat_of(folder_ / "own").st_uid, kUser);
  EXPECT_EQ(permissions_of(folder_ / "own"), 0444U);
  EXPECT_EQ(names_in(root / "theirs"), Names());
}

TEST_P(EitherExport, AFullDiskIsReportedAndLosesNothing) {
  REQUIRE_ROOT();
  must(sys(mount("tmpfs", folder_, "tmpfs", 0, "size=1m")));
  put(folder_ / "filler", std::string(900 * kKiB, 'x'));
  const Path root = serve_and_mount(GetParam());
  const std::string bytes = random_bytes(400 * kKiB);
  const Descriptor file = must_open(root / "file", O_WRONLY | O_CREAT);
  const Result<void> written = write_at(file, 0, bytes);
  if (GetParam().empty()) {
    EXPECT_ERRNO(written, ENOSPC);
  } else {
    EXPECT_OK(written);
    EXPECT_ERRNO(sys(fsync(file.get())), ENOSPC);
  }
  must(sys(unlink(root / "filler")));
  await("the removal", [&] { return !exists(folder_ / "filler"); });
  if (!written) {
    put(file, 0, bytes);
  }
  EXPECT_OK(sys(fsync(file.get())));
  EXPECT_EQ(names_in(folder_), Names{"file"});
  EXPECT_EQ(summary(get(folder_ / "file")), summary(bytes));
}

TEST_F(Export, WholeTreesCostAFewRoundTrips) {
  const std::string tree =
      "for d in $(seq 10); do mkdir $d; for f in $(seq 20); do echo $d $f >$d/$f; done; done";
  shell(folder_, "mkdir old; cd old; " + tree);
  const Path root = serve_and_mount(exclusive());
  EXPECT_EQ(describe_tree(root), describe_tree(folder_));
  shell(root, "mkdir new; cd new; " + tree + "; rm -r ../old");
  EXPECT_LE(client().count("server_waits"), 15U);
  client().sync();
  EXPECT_EQ(describe_tree(folder_), describe_tree(root));
}

TEST_F(Export, ADirectWriteDespiteExclusiveLeavesBothVersions) {
  const Path root = serve_and_mount(exclusive());
  put(root / "file", "first");
  client().sync();
  server().signal(SIGSTOP);
  put(must_open(root / "file", O_WRONLY), 0, "mount!");
  put(folder_ / "file", "direct");
  server().signal(SIGCONT);
  EXPECT_TRUE(run(client().command({"sync", root.text()})).errors.contains("file.conflict-"));
  const Names names = names_in(folder_);
  ASSERT_EQ(names.size(), 2U);
  EXPECT_EQ(get(folder_ / names[0]) + get(folder_ / names[1]), "directmount!");
}

TEST_F(Export, WhatFollowsARefusedChangeDestroysNothing) {
  REQUIRE_ROOT();
  make_folder(folder_ / "disk");
  must(sys(mount("tmpfs", folder_ / "disk", "tmpfs", 0, "")));
  shell(folder_, "echo old | tee removed replaced cut");
  const Path root = serve_and_mount(exclusive());
  shell(root, "touch removed replaced cut disk/first new; sync new");
  server().signal(SIGSTOP);
  shell(root, "ln removed disk/link; rm removed; mv new replaced; : >cut");
  server().signal(SIGCONT);
  EXPECT_EQ(run(client().command({"sync", root.text()})).status, 1);
  EXPECT_EQ(get(folder_ / "removed") + get(folder_ / "replaced") + get(folder_ / "cut"), "old\nold\nold\n");
  await("the recovery", [&] { return exists(root / "removed"); });
  must(sys(unlink(root / "removed")));
  client().sync();
  EXPECT_FALSE(exists(folder_ / "removed"));
}

TEST_F(Export, AnAppendThatDoesNotFitLeavesNothing) {
  REQUIRE_ROOT();
  must(sys(mount("tmpfs", folder_, "tmpfs", 0, "size=64k")));
  put(folder_ / "log", "one");
  const Descriptor log = must_open(serve_and_mount() / "log", O_WRONLY | O_APPEND);
  const std::string bytes(100'000, 'x');
  const std::int64_t put = std::max<std::int64_t>(write(log.get(), bytes.data(), bytes.size()), 0);
  EXPECT_LT(put, std::ssize(bytes));
  EXPECT_EQ(stat_of(folder_ / "log").st_size, 3 + put);
}

TEST_F(Export, ADescriptorFollowsAFileThatIsRenamedDirectly) {
  put(folder_ / "log0", "");
  const Descriptor log = must_open(serve_and_mount() / "log0", O_WRONLY | O_APPEND);
  constexpr int kRounds = 100;
  for (int round = 0; round < kRounds; ++round) {
    write_once(log, "x");
    must(sys(rename(folder_ / numbered("log", round), folder_ / numbered("log", round + 1))));
  }
  EXPECT_EQ(stat_of(folder_ / numbered("log", kRounds)).st_size, kRounds);
}

/// Kills the server as it enters a system call on the log, in the course of a client's append.
class KilledExport : public Export, public ::testing::WithParamInterface<const char*> {};

INSTANTIATE_TEST_SUITE_P(At, KilledExport, ::testing::Values("pwrite64", "fsync"));

TEST_P(KilledExport, KeepsTheAppendOnceAndADirectOneBesideIt) {
  const Path log = folder_ / "log";
  put(log, "one\n");
  prepare();
  launch_with({"strace", "-fqqo", "/dev/null", "-P", log.text(), "-e",
               fmt::format("inject={}:signal=KILL", GetParam())});
  const Path root = mount_client().root();
  Process writer([&] { write_once(must_open(root / "log", O_WRONLY | O_APPEND), "client\n"); });
  launched_->wait();
  const std::string before = get(log);
  write_once(must_open(log, O_WRONLY | O_APPEND), "a direct line\n");
  server().start();
  EXPECT_EQ(writer.wait(), 0);
  EXPECT_EQ(get(log), before + "a direct line\n" + (before.contains("client") ? "" : "client\n"));
}

TEST_F(Export, LargeFilesMoveWithoutTls) {
  const Words no_tls{"--insecure-no-tls"};
  const std::string bytes = random_bytes(20 * kMiB + 5);
  put(folder_ / "file", bytes);
  const Path root = serve_and_mount(no_tls, {.flags = no_tls + Words{"--cache", "none"}});
  EXPECT_EQ(summary(get(root / "file")), summary(bytes));
  must(sys(truncate(folder_ / "file", 100'000)));
  await("the truncation", [&] { return stat_of(root / "file").st_size == 100'000; });
  EXPECT_EQ(summary(get(root / "file")), summary(bytes.substr(0, 100'000)));
}

TEST_F(Export, CommandsReadItAndSayThatItHasNoHistory) {
  put(folder_ / "file", "text");
  const std::string root = serve_and_mount().text();
  EXPECT_EQ(must_run(client().command({"ls", "far:/"})), "file\n");
  EXPECT_EQ(must_run(client().command({"get", "far:/file", "-"})), "text");
  const std::string point = local_folder("past").text();
  for (const Words& words : {Words{"snapshot", "create", root, "one"},
                             {"snapshot", "list", root},
                             {"snapshot", "restore", root, "one"},
                             {"clone", root + "/file", root + "/copy"},
                             {"watch", root},
                             {"put", (folder_ / "file").text(), "far:/copy"},
                             {"mount", "far", point, "--at", "now"},
                             {"mount", "far", point, "--snapshot", "one"}}) {
    expect_refusal(client().command(words), "is an exported folder");
  }
  const Path backup = local_folder("backup");
  for (const Words& words : {Words{"quota", "set", "default", "--bytes", "1G"},
                             {"volume", "set", "default", "--retention", "1h"},
                             {"backup", backup.text()}}) {
    expect_refusal(server().command(words), "is an exported folder");
  }
  EXPECT_FALSE(exists(backup / "authority.pem"));
  client().unmount();
  must_run(server().command({"volume", "retire", "default", "--purge"}));
  EXPECT_EQ(names_in(folder_), Names{"file"});
}

TEST_F(Export, ServeRefusesWhatCannotWork) {
  const Words serve{"serve", "--listen", prepare().address()};
  const auto refuse = [&](const Words& flags, const std::string& cause) {
    expect_refusal(server().command(serve + flags), cause);
  };
  refuse({"--export", (folder_ / "absent").text()}, "is not a folder");
  refuse({"--export", (folder_ / "..").text()}, "overlap");
  refuse({"--export", folder_.text(), "--meta", "memory"}, "leave out --meta");
  expect_sentence(server().command(serve + exclusive()), "--export", 2);
  server().start();
  server().stop();
  refuse({}, "belongs to the export of");
  refuse({"--export", local_folder("other").text()}, "belongs to the export of");
}

}  // namespace
}  // namespace hither::e2e
