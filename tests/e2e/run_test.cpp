// `hither run` and the preload library. None of it needs FUSE.
#include <fmt/core.h>
#include <gmock/gmock.h>
#include <sys/mount.h>

#include <csignal>
#include <filesystem>

#include "e2e/fixtures.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using ::testing::HasSubstr;

/// Python that kills the test's own agent, as the peer of its socket, and waits for its end.
constexpr const char* kKillAgent = R"(
import os, select, socket, struct
folder, name = os.path.split(os.environ["HITHER_MOUNTS"].split("@")[1])
os.chdir(folder)
line = socket.socket(socket.AF_UNIX)
line.connect(name)
agent = struct.unpack("3i", line.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
ended = os.pidfd_open(agent)
os.kill(agent, 9)
select.select([ended], [], []))";

std::string library() { return std::filesystem::path(program()).replace_filename("libhither-preload.so"); }

class Run : public EndToEnd {
 protected:
  void SetUp() override {
    new_client().join(start_server().invite({"--name", "first"}));
    point_ = local_folder("points") / "work";
  }

  void TearDown() override {
    EXPECT_FALSE(exists(point_));
    EndToEnd::TearDown();
  }

  Client& joined(std::optional<uid_t> user = std::nullopt) {
    Client& made = new_client(user);
    made.join(server().invite());
    return made;
  }

  Command in(const Client& who, const Words& words, const Words& flags = {}) {
    return who.command(Words{"run", Client::kProfile, point_.text()} + flags + Words{"--"} + words);
  }

  /// With the mount point as $0.
  Command script(const Client& who, const std::string& text, const Words& flags = {}) {
    return in(who, {"bash", "-ec", text, point_.text()}, flags);
  }

  /// With the volume at $0 through one client, and at $1 through another.
  std::string on_two_clients(const std::string& text) {
    const std::string other = point_.text() + "2";
    const Command inner =
        joined().command({"run", Client::kProfile, other, "--", "bash", "-ec", text, point_.text(), other});
    return must_run(in(client(), Words{"env"} + inner.environment + inner.words));
  }

  void check_inside(const Client& who, const Path& local, const std::string& filter) {
    Command command = in(who, {HITHER_PRELOADED_CHECKS, "--gtest_brief=1", "--gtest_filter=" + filter});
    command.environment = command.environment +
                          Words{"HITHER_TEST_LOCAL=" + local.text(), "HITHER_TEST_VOLUME=" + point_.text()};
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 0) << outcome.output << outcome.errors;
    EXPECT_THAT(outcome.output, ::testing::ContainsRegex("PASSED  \\] [1-9]"));
  }

  Path point_;
};

/// A script's name.
class RunPrograms : public Run, public ::testing::WithParamInterface<const char*> {};

TEST_P(RunPrograms, GiveTheSameResultsAsInALocalFolderToAUserWithNoFuse) {
  constexpr uid_t kUser = 4242;
  const bool is_root = geteuid() == 0;
  const Path local = local_folder("local");
  const Path tools = local_folder("tools");  // The build's folder may be closed to that user.
  must_run({.words = {"cp", program(), library(), fmt::format("{}/{}.sh", HITHER_SCRIPTS, GetParam()),
                      tools.text()}});
  Client& user = is_root ? joined(kUser) : client();
  user.launch_with({});
  Words launcher{"env", "PATH=/usr/bin:/bin", "LC_ALL=C"};
  if (is_root) {
    must(sys(chown(local, kUser, kUser)));
    put(tools / "no-fuse", "");
    std::ignore = mount(tools / "no-fuse", "/dev/fuse", nullptr, MS_BIND, nullptr);  // Unless there is none.
    launcher = launcher +
               Words{"setpriv", numbered("--reuid=", kUser), numbered("--regid=", kUser), "--clear-groups"};
  }
  const auto run_script = [&](Command command, const Path& folder) {
    command.words = launcher + command.words +
                    Words{"bash", "-c", R"(cd "$0" && exec bash "$1")", folder.text(),
                          (tools / GetParam()).text() + ".sh"};
    return run(command);
  };
  Command through_library = in(user, {});
  through_library.words[0] = (tools / "hither").text();
  const Outcome expected = run_script({.environment = through_library.environment}, local);
  const Outcome outcome = run_script(through_library, point_);
  if (is_root) {
    umount("/dev/fuse");
  }
  ASSERT_EQ(expected.status, 0) << expected.errors;
  EXPECT_NE(expected.output, "");
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.errors, expected.errors);
  EXPECT_EQ(outcome.output, expected.output);
}

INSTANTIATE_TEST_SUITE_P(Of, RunPrograms,
                         ::testing::Values("shell", "archives", "git", "make", "python", "node", "sqlite"),
                         [](const auto& script) { return script.param; });

TEST_F(Run, CallsBehaveAsInALocalFolder) { check_inside(client(), local_folder("local"), "-Model.*"); }

TEST_F(Run, RandomOperationsAnswerLikeALocalFolderAndReachTheServer) {
  const Path local = local_folder("local");
  check_inside(client(), local, "Model.*");
  check_inside(joined(), local, "Model.HasLeftTheSameTrees");
}

TEST_F(Run, WorksOnAnExport) {
  const Path local = local_folder("local");
  const Path exported = local_folder("exported");
  const Client& user = new_client();
  user.join(start_server({"--export", exported.text()}).invite());
  check_inside(user, local, "Model.*");
  EXPECT_EQ(describe_tree(exported), describe_tree(local));
  check_inside(user, local_folder("more"), "-Model.*:*LocalFolder:*AStream*");
}

TEST_F(Run, PassesOnArgumentsAndTheExitStatus) {
  EXPECT_EQ(must_run(in(client(), {"printf", "%s|", "--help", "[a,b]", "", "--"})), "--help|[a,b]||--|");
  EXPECT_EQ(run(script(client(), "exit 7")).status, 7);
  EXPECT_EQ(run(script(client(), "kill -USR1 $$")).status, 128 + SIGUSR1);
  expect_sentence(in(client(), {"no-such-program"}), "cannot run no-such-program", 127);
}

TEST_F(Run, PassesOnASignalAndStillSyncs) {
  const Outcome outcome = run(script(client(), R"(
      trap 'echo caught >$0/note; exit 3' TERM
      sh -c "kill -TERM $PPID"
      while :; do sleep 0.01; done)"));
  EXPECT_EQ(outcome.status, 3);
  EXPECT_EQ(must_run(script(joined(), "cat $0/note")), "caught\n");
}

TEST_F(Run, RefusesWhatCouldLandOnTheLocalDisk) {
  const auto at = [&](const Path& point) {
    return client().command({"run", Client::kProfile, point.text(), "--", "true"});
  };
  expect_refusal(at(local_folder("there")), "exists");
  expect_refusal(at(point_ / "below"), "is not a folder");
  expect_refusal(at(Path(point_.text() + ":x")), "':'");
  expect_sentence(client().command({"run", Client::kProfile, point_.text(), "true"}), "two dashes", 2);
  expect_refusal(in(client(), {"/sbin/ldconfig", "--version"}), "hither mount", 126);
  const Outcome child = run(script(client(), "/sbin/ldconfig --version"));
  EXPECT_EQ(child.status, 0);
  EXPECT_THAT(child.errors, HasSubstr("hither mount"));
  expect_refusal(script(client(), "HITHER_MOUNTS= mkdir $0"), "local disk");
  must(sys(rmdir(point_)));
}

TEST_F(Run, FailsIfItCannotSyncAndTheNextRunSendsTheWork) {
  const Path signals = local_folder("signals");
  must(sys(mkfifo(signals / "written", 0600)));
  must(sys(mkfifo(signals / "cut", 0600)));
  Outcome outcome;
  std::jthread command([&] {
    outcome = run(script(client(), fmt::format("exec >$0/file; echo first; sync $0/file; echo >{0}/written; "
                                               "read <{0}/cut; echo second",
                                               signals.text())));
  });
  EXPECT_EQ(get(signals / "written"), "\n");
  server().kill();
  write_once(must_open(signals / "cut", O_WRONLY), "\n");
  command.join();
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.errors, HasSubstr("kept on this machine"));
  server().start();
  must_run(in(client(), {"true"}));
  EXPECT_EQ(must_run(script(joined(), "cat $0/file")), "first\nsecond\n");
}

TEST_F(Run, ReadingTheHeadOfAHugeFileFetchesLittleButStdioSeesItAll) {
  const Path big = local_folder("local") / "big";
  put(big, random_bytes(96 * kMiB));
  must_run(in(client(), {"cp", big.text(), (point_ / "big").text()}));
  const std::string output = must_run(script(joined(), fmt::format(R"(
      head -c 100 $0/big | cmp -n 100 - {1}
      {0} status $0 --json | grep -o '"chunk_bytes_fetched": *[0-9]*' | tr -dc 0-9
      md5sum <$0/big | cmp - <(md5sum <{1}))",
                                                                   program(), big.text())));
  EXPECT_GT(std::stoull(output), 0);
  EXPECT_LT(std::stoull(output), 24 * kMiB);
}

TEST_F(Run, TwoVolumesAtOnceSeeEachOthersClosedFiles) {
  EXPECT_EQ(on_two_clients(R"(
      for round in 1 2 3; do
        echo $round >>$0/file; sort $1/file | xargs
        head -c 2M /dev/urandom >$1/big; cmp $0/big $1/big; cmp $0/big $1/big
      done
      python3 -c 'import os; os.write(1, b"never closed\n"); os._exit(0)' >$0/file; cat $1/file
      mv $0/file $1/moved; ls $0)"),
            "1\n1 2\n1 2 3\nnever closed\nbig\nmoved\n");
}

TEST_F(Run, ANewOpenSeesOtherClientsWhileAnOldOneWrites) {
  EXPECT_EQ(on_two_clients(R"(
      exec >$0/log 3>&2; echo one
      echo two >>$1/log
      python3 -c 'import sys; open(sys.argv[1], "a").write("three\n")' $0/log
      echo four >>$1/log
      cat $0/log >$0/seen; cmp $0/seen <(printf '%s\n' one two three four) >&3)"),
            "");
}

TEST_F(Run, LockedRangesInOneBlockBothSurvive) {
  EXPECT_EQ(on_two_clients(R"(python3 - $0/file $1/file <<END
import fcntl, mmap, os, sys
open(sys.argv[1], "w").write("." * 8)
files = [open(path, "r+b", buffering=0) for path in sys.argv[1:]]
for file, start in zip(files, (0, 4)):
    mmap.mmap(file.fileno(), 0).close()
    fcntl.lockf(file, fcntl.LOCK_EX, 2, start)
for file, start, text in zip(files, (0, 4), (b"aa", b"bb")):
    os.pwrite(file.fileno(), text, start)
for file in files:
    file.close()
print(open(sys.argv[1]).read())
END)"),
            "aa..bb..\n");
}

TEST_F(Run, ALinkToTheDescriptorOfAnotherProcessIsRefused) {
  EXPECT_EQ(must_run(script(
                client(),
                "echo good >$0/file; exec <$0/file; (echo bad >/proc/$$/fd/0) 2>/dev/null || cat $0/file")),
            "good\n");
}

TEST_F(Run, FailsIfItsAgentDiesEvenWhenAnotherTakesOver) {
  const Outcome outcome = run(script(client(), fmt::format(R"(
      exec >$0/file; echo one; sync $0/file
      python3 -c '{1}'
      HITHER_MOUNTS= {0} agent far --linger 1m >/dev/null
      echo two
      sync /dev/stdout || echo refused >&2)",
                                                           program(), kKillAgent)));
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.errors, HasSubstr("refused"));
  EXPECT_THAT(outcome.errors, HasSubstr("ended before the command"));
  EXPECT_EQ(must_run(script(client(), "cat $0/file")), "one\n");
}

TEST_F(Run, WithNoCacheARedirectedWriteIsOnTheServerWhenItReturns) {
  run(script(client(),
             fmt::format("exec python3 -c 'import os; os.write(1, b\"kept\")\n{}' >$0/file", kKillAgent),
             {"--cache", "none"}));
  client().delete_state();
  must_run(server().command({"client", "release", "first"}));
  EXPECT_EQ(must_run(script(joined(), "cat $0/file")), "kept");
}

TEST_F(Run, FailsForARefusedWriteThoughAnotherRunHasReportedIt) {
  must_run(server().command({"quota", "set", "default", "--bytes", "1M"}));
  const Outcome outcome = run(script(client(), fmt::format(R"(
      python3 -c 'import os; os.write(1, b"x" * 3000000)' >$0/file
      ! {} run far ${{0}}2 -- true 2>/dev/null)",
                                                           program())));
  EXPECT_EQ(outcome.status, 1);
  EXPECT_THAT(outcome.errors, HasSubstr("the whole file is kept as"));
  const Path rescued = client().state() / "hither/rescued";
  EXPECT_EQ(stat_of(rescued / names_in(rescued).at(0)).st_size, 3'000'000);
}

TEST_F(Run, ReadOnlyRefusesChanges) {
  must_run(script(client(), "echo text >$0/file"));
  const Outcome outcome = run(script(client(), "cat $0/file; echo more >>$0/file", {"--read-only"}));
  EXPECT_EQ(outcome.output, "text\n");
  EXPECT_THAT(outcome.errors, HasSubstr("Read-only file system"));
}

TEST_F(Run, TheLibraryWorksWhenPreloadedByHand) {
  const auto by_hand = [&](const Path& point, const std::string& text) {
    return run({.words = {"bash", "-ec", text, point.text(), program()},
                .environment = client().command({}).environment +
                               Words{"LD_PRELOAD=" + library(),
                                     "HITHER_MOUNTS=" + point.text() + "=" + Client::kProfile}});
  };
  EXPECT_EQ(by_hand(point_, "cd $0; echo text >file; $1 sync .").status, 0);
  EXPECT_EQ(must_run(script(joined(), "cat $0/file")), "text\n");
  EXPECT_THAT(by_hand(point_, "$1 unmount $0").errors, HasSubstr("hither sync"));
  const Path there = local_folder("there");
  EXPECT_THAT(by_hand(there, "touch $0/file").errors, HasSubstr("exists on this machine"));
  EXPECT_EQ(names_in(there), Names());
}

TEST_F(Run, TheLibraryNeedsOnlyLibc) {
  EXPECT_EQ(
      must_run({.words = {"sh", "-c", R"(objdump -p "$0" | awk '$1 == "NEEDED" { print $2 }')", library()}}),
      "libc.so.6\n");
}

}  // namespace
}  // namespace hither::e2e
