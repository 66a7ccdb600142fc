#include "kv/sqlite_file.h"

#include <fcntl.h>
#include <sqlite3.h>

#include <filesystem>

#include "base/bytes.h"
#include "base/file.h"
#include "base/formats.h"
#include "base/log.h"

namespace hither::kv::sqlite {
namespace {

constexpr std::uint64_t kApplicationId = 0x48495448;  // "HITH"
constexpr std::uint64_t kFormatVersion = formats::kSqlite;

constexpr std::size_t kPageBytes = 4 * kKiB;
constexpr std::size_t kWriterCacheBytes = 160 * kMiB;
constexpr std::size_t kReaderCacheBytes = 4 * kMiB;
constexpr std::size_t kCheckpointBytes = 16 * kMiB;
constexpr std::size_t kLargeCommitBytes = 4 * kMiB;
constexpr std::size_t kLongLogBytes = 256 * kMiB;
constexpr int kBusyTimeoutMs = 5000;

constexpr const char* kSchema = R"(
  CREATE TABLE head (epoch INTEGER NOT NULL, version INTEGER NOT NULL);
  INSERT INTO head VALUES (0, 0);
  CREATE TABLE latest (
    key BLOB PRIMARY KEY, since INTEGER NOT NULL, value BLOB NOT NULL
  ) WITHOUT ROWID;
  CREATE TABLE history (
    key BLOB, until INTEGER, since INTEGER NOT NULL, value BLOB NOT NULL, PRIMARY KEY (key, until)
  ) WITHOUT ROWID;
)";

/// SQLite would let everybody read the file. Its log takes the same mode.
Result<void> make_private_file_if_missing(const std::string& path) {
  if (const auto made = open_file(path, O_WRONLY | O_CREAT | O_EXCL); !made && made.error().code != EEXIST) {
    return fail(made.error());
  }
  return {};
}

/// One transaction, before the log is switched on: after a crash the file is a whole store, or empty.
Result<void> make_schema(Connection& connection, const std::string& path) {
  HITHER_TRY(connection.run_script(fmt::format(
      "PRAGMA page_size = {}; BEGIN; PRAGMA application_id = {}; PRAGMA user_version = {}; {} COMMIT;",
      kPageBytes, kApplicationId, kFormatVersion, kSchema)));
  return sync_folder(std::filesystem::path(path).parent_path());
}

Result<void> check_or_make_schema(Connection& connection, const std::string& path) {
  // The first read undoes a half-made schema, so it comes before the look at the size.
  HITHER_ASSIGN(const std::uint64_t application, connection.integer("PRAGMA application_id"));
  HITHER_ASSIGN(const std::uint64_t format, connection.integer("PRAGMA user_version"));
  if (std::error_code unknown; std::filesystem::file_size(path, unknown) == 0) {
    return make_schema(connection, path);
  }
  if (application != kApplicationId || format == 0) {
    return not_a_store(path);
  }
  if (format > kFormatVersion) {
    return fail(ENOTSUP, fmt::format("{} was written by a newer release of Hither (format {}, and this one "
                                     "reads up to {}); upgrade Hither to open it",
                                     path, format, kFormatVersion));
  }
  return {};
}

void set_checkpoint_on_close(Connection& connection, bool enabled) {
  sqlite3_db_config(connection.handle(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, enabled ? 0 : 1, nullptr);
}

/// While reads overlap, SQLite's passive checkpoint never finishes, and its blocking one waits for a lock
/// that newer reads keep taking over. So the waiting is done here, where old reads can be told from new.
int empty_log(sqlite3* writer, ReaderPool& readers) {
  // A read that finds all of SQLite's snapshot slots taken shares an old one, and so outlasts one wait.
  constexpr int kAttempts = 3;
  for (int attempt = 0; attempt < kAttempts; ++attempt) {
    readers.await_current_loans();
    int pages = 0;
    int copied = 0;
    const int status = sqlite3_wal_checkpoint_v2(writer, "main", SQLITE_CHECKPOINT_PASSIVE, &pages, &copied);
    if (status != SQLITE_OK) {
      return status;
    }
    if (copied == pages) {
      // Reads that begin now ignore the log. Once the others end, the next commit starts it afresh.
      readers.await_current_loans();
      return SQLITE_OK;
    }
  }
  return SQLITE_BUSY;
}

bool has_room_for_long_log(const char* path) {
  std::error_code error;
  const std::filesystem::space_info space = std::filesystem::space(path, error);
  return !error && space.available >= 4 * kLongLogBytes;
}

/// Gives the main file the length that a checkpoint will need, which a disk that fills meanwhile could not.
bool reserve_for_checkpoint(Connection& writer) {
  const Result<std::uint64_t> pages = writer.integer("PRAGMA page_count");
  auto bytes = static_cast<sqlite3_int64>(pages.value_or(0) * kPageBytes);
  int step = kPageBytes;  // SQLite ignores the hint without one.
  return pages &&
         sqlite3_file_control(writer.handle(), "main", SQLITE_FCNTL_CHUNK_SIZE, &step) == SQLITE_OK &&
         sqlite3_file_control(writer.handle(), "main", SQLITE_FCNTL_SIZE_HINT, &bytes) == SQLITE_OK;
}

Result<void> configure(Connection& connection, std::size_t cache_bytes) {
  sqlite3_busy_timeout(connection.handle(), kBusyTimeoutMs);
  return connection.run_script(fmt::format(
      "PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -{};", cache_bytes / kKiB));
}

}  // namespace

Result<Connection> open_writer(const std::string& path) {
  HITHER_TRY(make_private_file_if_missing(path));
  std::error_code unknown;
  const bool has_log = std::filesystem::exists(path + "-wal", unknown);
  HITHER_ASSIGN(Connection connection, Connection::open(path));

  // A refused file keeps the log that it came with, and loses the empty one that reading it makes.
  set_checkpoint_on_close(connection, !has_log);
  HITHER_TRY(check_or_make_schema(connection, path));
  set_checkpoint_on_close(connection, true);

  HITHER_TRY(configure(connection, kWriterCacheBytes));
  HITHER_TRY(connection.run_script(
      fmt::format("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = {}; PRAGMA secure_delete = OFF;",
                  2 * kCheckpointBytes)));
  return connection;
}

Result<Connection> open_reader(const std::string& path) {
  HITHER_ASSIGN(Connection connection, Connection::open(path));
  HITHER_TRY(configure(connection, kReaderCacheBytes));
  HITHER_TRY(connection.run_script("PRAGMA query_only = ON;"));
  return connection;
}

LogKeeper::LogKeeper(Connection& writer, ReaderPool& readers) : writer_(writer), readers_(readers) {
  const auto hook = [](void* self, sqlite3*, const char*, int pages) {
    static_cast<LogKeeper*>(self)->after_commit(static_cast<std::size_t>(pages) * kPageBytes);
    return SQLITE_OK;  // The commit is durable either way.
  };
  sqlite3_wal_hook(writer_.handle(), hook, this);
}

LogKeeper::~LogKeeper() { sqlite3_wal_hook(writer_.handle(), nullptr, nullptr); }

void LogKeeper::after_commit(std::size_t log_bytes) {
  const std::size_t before = std::exchange(log_bytes_, log_bytes);
  const char* const path = sqlite3_db_filename(writer_.handle(), "main");
  if (log_bytes < kCheckpointBytes) {
    return;
  }
  const bool may_be_long = log_bytes >= before + kLargeCommitBytes && has_room_for_long_log(path);
  if (may_be_long && log_bytes < kLongLogBytes && reserve_for_checkpoint(writer_)) {
    return;
  }
  // Writing over the file is quicker than making it grow again.
  std::ignore = writer_.run_script(
      fmt::format("PRAGMA journal_size_limit = {}", 2 * (may_be_long ? kLongLogBytes : kCheckpointBytes)));
  if (const int status = empty_log(writer_.handle(), readers_); status == SQLITE_OK) {
    log_bytes_ = 0;
  } else {
    log::warn("cannot empty the log of {}, so it grows for now: {}", path, sqlite3_errstr(status));
  }
}

}  // namespace hither::kv::sqlite
