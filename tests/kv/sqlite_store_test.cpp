// What only a store in a file can get wrong.

#include "kv/sqlite_store.h"

#include <fmt/core.h>
#include <sqlite3.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <map>
#include <thread>

#include "base/bytes.h"
#include "base/file.h"
#include "kv/sqlite_connection.h"
#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/temp_folder.h"

namespace hither::kv {
namespace {

Result<Version> put(Store& store, Epoch epoch, const std::string& key, const std::string& bytes) {
  const std::vector<Mutation> batch{{.key = key, .bytes = bytes, .keep_history = key != "scratch"}};
  return store.commit(epoch, batch);
}

std::string get(Store& store, std::string_view key, Version at = kLatest) {
  return must(store.get(key, at)).value_or(Value{.bytes = "absent"}).bytes;
}

class SqliteStore : public testing::Test {
 protected:
  std::unique_ptr<Store> open() { return must(open_sqlite_store(path_)); }

  std::map<std::string, std::string> files() {
    std::map<std::string, std::string> contents;
    for (const std::string& name : must(list_folder(folder_.path()))) {
      contents[name] = must(read_file(folder_.path(name)));
    }
    return contents;
  }

  /// Changes the file behind the store's back.
  void edit(const std::string& script, bool leave_log = false) {
    sqlite::Connection connection = must(sqlite::Connection::open(path_));
    sqlite3_db_config(connection.handle(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, leave_log ? 1 : 0, nullptr);
    must(connection.run_script(script));
  }

  void expect_refused_untouched(int code, std::string_view advice) {
    const auto before = files();
    const auto store = open_sqlite_store(path_);
    ASSERT_FALSE(store);
    EXPECT_EQ(store.error().code, code);
    EXPECT_TRUE(store.error().message.contains(path_) && store.error().message.contains(advice))
        << store.error().message;
    EXPECT_TRUE(files() == before);
  }

  TempFolder folder_;
  std::string path_ = folder_.path("store");
};

using SqliteStoreDeathTest = SqliteStore;

TEST_F(SqliteStore, KeepsValuesHistoryAndTheEpochWhenReopened) {
  const Epoch epoch = must(open()->begin_epoch());
  must(put(*open(), epoch, "a", "one"));
  must(put(*open(), epoch, "a", "two"));

  const auto store = open();
  EXPECT_EQ(must(store->latest_version()), 2U);
  EXPECT_EQ(get(*store, "a"), "two");
  EXPECT_EQ(get(*store, "a", 1), "one");
  EXPECT_GT(must(store->begin_epoch()), epoch);
}

TEST_F(SqliteStoreDeathTest, ACommitSurvivesKill) {
  const auto commit_and_die = [&] {
    const auto store = open();
    must(put(*store, must(store->begin_epoch()), "a", "one"));
    kill(getpid(), SIGKILL);
  };
  EXPECT_EXIT(commit_and_die(), testing::KilledBySignal(SIGKILL), "");
  EXPECT_EQ(get(*open(), "a"), "one");
}

TEST_F(SqliteStore, ASecondOpenerFencesTheFirst) {
  const auto first = open();
  const Epoch old_epoch = must(first->begin_epoch());
  const auto second = open();
  must(put(*second, must(second->begin_epoch()), "a", "new"));
  EXPECT_ERRNO(put(*first, old_epoch, "a", "old"), ESTALE);
  EXPECT_EQ(get(*first, "a"), "new");
}

TEST_F(SqliteStore, RefusesANewerFormat) {
  open();
  edit("PRAGMA user_version = 2");
  expect_refused_untouched(ENOTSUP, "upgrade Hither");
}

TEST_F(SqliteStore, RefusesANewerFormatThatIsStillInTheLog) {
  open();
  edit("PRAGMA user_version = 2", /*leave_log=*/true);
  ASSERT_TRUE(files().contains("store-wal"));
  expect_refused_untouched(ENOTSUP, "upgrade Hither");
}

TEST_F(SqliteStore, RefusesTheDatabaseOfAnotherProgram) {
  must(replace_file(path_, ""));
  edit("CREATE TABLE recipes (name)");
  expect_refused_untouched(EINVAL, "not a Hither metadata store");
}

TEST_F(SqliteStore, RefusesAFileThatIsNoDatabase) {
  for (const std::size_t size : {1U, 20U, 5000U}) {
    must(replace_file(path_, std::string(size, 'x')));
    expect_refused_untouched(EINVAL, "not a Hither metadata store");
  }
}

TEST_F(SqliteStore, NeedsItsFolderToExist) {
  EXPECT_ERRNO(open_sqlite_store(folder_.path("missing/store")), ENOENT);
}

TEST_F(SqliteStore, ItsFilesArePrivate) {
  const auto store = open();
  must(store->begin_epoch());
  using std::filesystem::perms;
  for (const std::string& path : {path_, path_ + "-wal"}) {
    EXPECT_EQ(std::filesystem::status(path).permissions(), perms::owner_read | perms::owner_write) << path;
  }
}

TEST_F(SqliteStore, AFullDatabaseIsEnospc) {
  open();
  sqlite::Connection connection = must(sqlite::Connection::open(path_));
  must(connection.run_script("PRAGMA max_page_count = 16"));
  EXPECT_ERRNO(connection.run("INSERT INTO latest VALUES (x'00', 1, zeroblob(1000000))"), ENOSPC);
}

TEST_F(SqliteStore, ACommitThatCannotBeWrittenChangesNothing) {
  const auto store = open();
  const Epoch epoch = must(store->begin_epoch());
  must(put(*store, epoch, "a", "one"));
  {
    const FileSizeLimit limit(256 * kKiB);
    EXPECT_ERRNO(put(*store, epoch, "a", std::string(kMiB, 'x')), EIO);
  }
  EXPECT_EQ(get(*store, "a"), "one");
  EXPECT_EQ(must(put(*store, epoch, "a", "two")), 2U);
}

TEST_F(SqliteStore, LargeCommitsShareACheckpointAndASmallOneEndsThat) {
  if (std::filesystem::space(folder_.path()).available < 2 * kGiB) {
    GTEST_SKIP() << "a disk with little room gets no long log";
  }
  const auto store = open();
  const Epoch epoch = must(store->begin_epoch());
  std::uintmax_t longest = 0;
  for (int round = 0; round < 40; ++round) {
    must(put(*store, epoch, "scratch", std::string(8 * kMiB, static_cast<char>(round))));
    longest = std::max(longest, std::filesystem::file_size(path_ + "-wal"));
  }
  EXPECT_GE(longest, 256 * kMiB);
  EXPECT_LE(longest, 280 * kMiB);
  must(put(*store, epoch, "a", "one"));
  must(put(*store, epoch, "a", "two"));
  EXPECT_LE(std::filesystem::file_size(path_ + "-wal"), 32 * kMiB);
}

TEST_F(SqliteStore, ACheckpointThatIsPutOffHasItsRoomAlready) {
  auto store = open();
  const Epoch epoch = must(store->begin_epoch());
  for (const char* key : {"a", "b", "c", "d", "e", "f"}) {
    must(put(*store, epoch, key, std::string(9 * kMiB, *key)));
  }
  const std::uintmax_t reserved = std::filesystem::file_size(path_);
  store.reset();
  EXPECT_EQ(std::filesystem::file_size(path_), reserved);
  EXPECT_EQ(must(open()->get("f", kLatest)).value_or(Value()).bytes.size(), 9 * kMiB);
}

TEST_F(SqliteStore, ThePageCacheSurvivesSpillsRollbacksAndShrinking) {
  must(replace_file(path_, ""));
  sqlite::Connection connection = must(sqlite::Connection::open(path_));
  must(connection.run_script(R"(
    PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    CREATE TABLE rows (key BLOB PRIMARY KEY, number, copy) WITHOUT ROWID)"));
  const std::string grow = R"(
    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 3000)
    INSERT INTO rows SELECT randomblob(20 + n % 900), n, n FROM numbers;)";
  for (const int pages : {10, 5000, 100}) {
    must(connection.run_script(fmt::format("PRAGMA cache_size = {}; {}", pages, grow)));
    must(connection.run_script("BEGIN; UPDATE rows SET copy = 0;" + grow + "ROLLBACK;"));
    EXPECT_EQ(must(connection.integer("SELECT count(*) FROM rows WHERE number = copy")), 3000U);
    EXPECT_EQ(must(connection.integer("SELECT integrity_check = 'ok' FROM pragma_integrity_check")), 1U);
    must(connection.run_script("DELETE FROM rows WHERE number % 3 != 0; DELETE FROM rows WHERE number > 0"));
  }
}

TEST_F(SqliteStore, TheLogStaysBoundedWhileReadsOverlap) {
  const auto store = open();
  const Epoch epoch = must(store->begin_epoch());
  std::vector<Mutation> rows;
  while (rows.size() < 2000) {
    rows.push_back({.key = std::to_string(rows.size()), .bytes = ""});
  }
  must(store->commit(epoch, rows));
  const auto read = [&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      EXPECT_OK(store->scan("0", "a", 1, 0));  // Passes over every row, so it lasts a while.
    }
  };
  // More readers than SQLite has slots for snapshots.
  std::vector<std::jthread> readers(6);
  for (std::jthread& reader : readers) {
    reader = std::jthread(read);
  }
  for (int round = 0; round < 40; ++round) {
    must(put(*store, epoch, "scratch", std::string(kMiB, static_cast<char>(round))));
    ASSERT_LE(std::filesystem::file_size(path_ + "-wal"), 32 * kMiB);
  }
}

}  // namespace
}  // namespace hither::kv
