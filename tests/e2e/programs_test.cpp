// Real programs on a mount, with their results checked.
#include <fmt/core.h>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

/// Runs in `folder`, and stops at the first failure. Returns the output.
std::string shell(const Path& folder, const std::string& script) {
  return must_run(
      {.words = {"sh", "-ec", "cd \"$0\"\n" + script, folder.text()},
       .environment = {"GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1", "GIT_AUTHOR_NAME=Test",
                       "GIT_COMMITTER_NAME=Test", "EMAIL=test@example.org"}});
}

/// Something of everything that an archiver has to keep.
void make_sample_tree(const Path& top) {
  for (int folder = 0; folder < 8; ++folder) {
    make_folder(top / numbered("folder", folder));
    for (int file = 0; file < 15; ++file) {
      put(top / numbered("folder", folder) / numbered("file", file), random_bytes(file * 997UL, folder));
    }
  }
  put(top / "big", random_bytes(5 * kMiB));
  put(must_open(top / "sparse", O_WRONLY | O_CREAT), 3 * kMiB, "end");
  shell(top,
        "ln big folder0/second-name; ln -s ../big folder1/link; ln -s nowhere dangling; mkdir empty\n"
        "chmod 755 folder2/file1; chmod 400 folder2/file2; touch -d 2001-02-03 folder3/*");
}

std::string sqlite(const Path& database, const Words& statements) {
  return must_run(
      {.words = Words{"sqlite3", "-init", "/dev/null", "-bail", "-cmd", ".timeout 100000", database.text()} +
                statements});
}

/// One writer for each path, all of which lead to one database. Each transaction reads what it then changes.
void expect_no_transaction_lost(const std::string& journal_mode, const std::vector<Path>& paths) {
  static constexpr std::size_t kTransactions = 15;
  EXPECT_EQ(sqlite(paths[0], {"PRAGMA journal_mode = " + journal_mode,
                              "CREATE TABLE log (number INTEGER UNIQUE, padding BLOB)"}),
            journal_mode + "\n");
  std::vector<std::function<void()>> writers;
  writers.reserve(paths.size());
  for (const Path& path : paths) {
    writers.emplace_back([&path] {
      sqlite(path, Words(kTransactions,
                         "BEGIN IMMEDIATE; INSERT INTO log SELECT count(*) + 1, randomblob(3000) "
                         "FROM log; COMMIT"));
    });
  }
  run_together(writers);
  for (const Path& path : paths) {
    EXPECT_EQ(sqlite(path, {"PRAGMA integrity_check", "SELECT count(*), max(number) FROM log"}),
              fmt::format("ok\n{0}|{0}\n", kTransactions * paths.size()));
  }
}

using Programs = OneMount;
using ProgramsOnTwoMounts = TwoMounts;

TEST_F(Programs, GitClonesCommitsMergesAndCollects) {
  const Path origin = local_folder("origin");
  make_sample_tree(origin);
  shell(origin, "git init -qb main; git config core.compression 0; git add .; git commit -qm first");
  shell(root_, fmt::format("git clone -qc core.compression=0 '{}' clone", origin.text()));
  shell(root_ / "clone", R"(
      git switch -qc side; git mv folder4 moved; echo side > new; git add .; git commit -qm side
      git switch -q main; git rm -qr folder5; git commit -qm removal
      git merge -q --no-edit side; git gc -q --prune=now)");
  client().remount();
  EXPECT_EQ(shell(root_ / "clone", "git fsck --strict; git status --porcelain; git rev-list --count HEAD"),
            "4\n");
  EXPECT_EQ(describe_tree(root_ / "clone/moved"), describe_tree(origin / "folder4"));
}

TEST_F(ProgramsOnTwoMounts, GitCommitsToOneRepositoryInTurn) {
  shell(a_, "git init -qb main");
  for (int round = 0; round < 4; ++round) {
    EXPECT_EQ(
        shell(round % 2 == 0 ? a_ : b_,
              "git status --porcelain; echo line >> file; git add file; git commit -qm more; wc -l < file"),
        fmt::format("{}\n", round + 1));
  }
  EXPECT_EQ(shell(a_, "git fsck --strict; git rev-list --count HEAD"), "4\n");
}

TEST_F(Programs, SqliteWithARollbackJournalTakesSeveralWriters) {
  expect_no_transaction_lost("delete", std::vector(3, root_ / "database"));
}

TEST_F(Programs, SqliteWithAWriteAheadLogTakesSeveralWriters) {
  expect_no_transaction_lost("wal", std::vector(3, root_ / "database"));
}

TEST_F(ProgramsOnTwoMounts, SqliteWithARollbackJournalTakesWritersOnBoth) {
  expect_no_transaction_lost("delete", {a_ / "database", b_ / "database", a_ / "database", b_ / "database"});
}

TEST_F(Programs, RsyncCopiesUpdatesAndThenFindsNothingToDo) {
  const Path source = local_folder("source");
  make_sample_tree(source);
  const std::string rsync = fmt::format("rsync -aHS --delete '{}/' copy/ ", source.text());
  shell(root_, rsync);
  EXPECT_EQ(describe_tree(root_ / "copy"), describe_tree(source));

  shell(source, "rm -r folder6; echo more >> big; mv folder7 renamed");
  shell(root_, rsync + "--inplace --no-whole-file");
  client().remount();
  EXPECT_EQ(describe_tree(root_ / "copy"), describe_tree(source));
  EXPECT_EQ(shell(root_, rsync + "--checksum --itemize-changes --dry-run"), "");
}

TEST_F(Programs, TarUnpacksAndPacksTheSameArchiveAgain) {
  const Path source = local_folder("source");
  make_sample_tree(source);
  const std::string pack = "tar --create --sort=name --numeric-owner --file - .";
  make_folder(root_ / "copy");
  shell(source, fmt::format("{} | tar -xpf - -C '{}/copy'", pack, root_.text()));
  client().remount();
  EXPECT_EQ(describe_tree(root_ / "copy"), describe_tree(source));
  EXPECT_EQ(summary(shell(root_ / "copy", pack)), summary(shell(source, pack)));
}

TEST_F(Programs, ACompilerBuildsAProgramAndBuildsItAgain) {
  put(root_ / "main.c",
      "int printf(const char*, ...); int part(void); int main(void) { printf(\"%d\", part()); }");
  for (const int answer : {41, 42}) {
    put(root_ / "part.c", fmt::format("int part(void) {{ return {}; }}", answer));
    EXPECT_EQ(shell(root_,
                    "export TMPDIR=\"$PWD\"; cc -c main.c part.c; ar rcs libpart.a part.o\n"
                    "cc -o program main.o libpart.a; ./program"),
              std::to_string(answer));
  }
}

}  // namespace
}  // namespace hither::e2e
