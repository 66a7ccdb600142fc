// Current values are in the table `latest`, and each one that a commit replaces moves to `history` with the
// versions between which it held. So a read of the present never touches the past. One connection writes;
// scans, and reads that find it busy, borrow another from a pool, and the write-ahead log gives each a
// snapshot without waiting.

#include "kv/sqlite_store.h"

#include <filesystem>
#include <mutex>

#include "kv/batch.h"
#include "kv/sqlite_file.h"

namespace hither::kv {
namespace {

using sqlite::Connection;
using sqlite::Query;

constexpr std::size_t kReaders = 8;

constexpr Sql kBeginRead = "BEGIN";
constexpr Sql kBeginWrite = "BEGIN IMMEDIATE";
constexpr Sql kGetEpoch = "SELECT epoch FROM head";
constexpr Sql kGetVersion = "SELECT version FROM head";
constexpr Sql kSetEpoch = "UPDATE head SET epoch = ?1";
constexpr Sql kSetVersion = "UPDATE head SET version = ?1";

constexpr Sql kGetLatest = "SELECT value, since FROM latest WHERE key = ?1";
constexpr Sql kGetPast = R"(
  SELECT value, since FROM latest WHERE key = ?1 AND since <= ?2
  UNION ALL
  SELECT * FROM (SELECT value, since FROM history WHERE key = ?1 AND until > ?2 ORDER BY until LIMIT 1)
    WHERE since <= ?2)";

// The last column says whether the row is visible. As a WHERE clause it would make each side of the merge
// search the whole range for its next visible row, however short the page.
constexpr Sql kScanLatest = "SELECT key, value, TRUE FROM latest WHERE key >= ?1 AND key < ?2 ORDER BY key";
constexpr Sql kScanPast = R"(
  SELECT key, value, since <= ?3 FROM latest WHERE key >= ?1 AND key < ?2
  UNION ALL
  SELECT key, value, since <= ?3 AND until > ?3 FROM history WHERE key >= ?1 AND key < ?2
  ORDER BY key)";

// OR FAIL spares SQLite a journal for the one statement: any error undoes the whole transaction anyway.
constexpr Sql kArchive =
    "INSERT OR FAIL INTO history SELECT key, ?2, since, value FROM latest WHERE key = ?1";
constexpr Sql kPutIfNew = "INSERT OR IGNORE INTO latest VALUES (?1, ?2, ?3)";
constexpr Sql kPut =
    "INSERT OR FAIL INTO latest VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET since = ?2, value = ?3";
constexpr Sql kErase = "DELETE FROM latest WHERE key = ?1";

constexpr Sql kScanHistory =
    "SELECT key, until, since FROM history WHERE (key, until) > (?1, ?2) ORDER BY key, until LIMIT ?3";
constexpr Sql kDropPast = "DELETE FROM history WHERE key = ?1 AND until = ?2";

/// SQLite's integers are signed, and no commit gets that far.
bool means_latest(Version at) { return !std::in_range<std::int64_t>(at); }

Result<std::optional<Value>> read_value(Connection& reader, std::string_view key, Version at) {
  HITHER_ASSIGN(Query query,
                means_latest(at) ? reader.query(kGetLatest, {key}) : reader.query(kGetPast, {key, at}));
  HITHER_ASSIGN(const bool found, query.next());
  if (!found) {
    return std::nullopt;
  }
  return Value{.bytes = query.bytes(0), .version = query.integer(1)};
}

Result<std::vector<std::optional<Value>>> read_values(Connection& reader, std::span<const std::string> keys,
                                                      Version at) {
  std::vector<std::optional<Value>> values;
  values.reserve(keys.size());
  for (const std::string& key : keys) {
    HITHER_ASSIGN(values.emplace_back(), read_value(reader, key, at));
  }
  return values;
}

Result<std::vector<Row>> read_rows(Query query, std::size_t limit) {
  std::vector<Row> rows;
  while (rows.size() < limit) {
    HITHER_ASSIGN(const bool found, query.next());
    if (!found) {
      break;
    }
    if (query.integer(2) != 0) {
      rows.push_back({.key = query.bytes(0), .bytes = query.bytes(1)});
    }
  }
  return rows;
}

Result<void> write_mutation(Connection& writer, const Mutation& mutation, Version version) {
  if (mutation.keep_history) {
    // A new key has no past, which saves it a second search of the table.
    if (mutation.bytes) {
      HITHER_TRY(writer.run(kPutIfNew, {mutation.key, version, *mutation.bytes}));
      if (writer.rows_changed() != 0) {
        return {};
      }
    }
    HITHER_TRY(writer.run(kArchive, {mutation.key, version}));
  }
  return mutation.bytes ? writer.run(kPut, {mutation.key, version, *mutation.bytes})
                        : writer.run(kErase, {mutation.key});
}

Result<void> check_epoch(Connection& writer, Epoch epoch) {
  HITHER_ASSIGN(const Epoch current_epoch, writer.integer(kGetEpoch));
  return epoch == 0 || epoch != current_epoch ? epoch_is_over() : Result<void>();
}

using PastValues = std::vector<std::pair<std::string, Version>>;

/// Moves `so_far` on.
Result<PastValues> find_unkept(Connection& reader, const Kept& kept, Pruning& so_far, std::size_t limit) {
  const Pruning from = so_far;
  HITHER_ASSIGN(Query query, reader.query(kScanHistory, {from.key, from.until, limit}));
  PastValues unkept;
  for (; limit > 0; --limit) {
    HITHER_ASSIGN(const bool found, query.next());
    if (!found) {
      so_far.done = true;
      break;
    }
    so_far.key = query.bytes(0);
    so_far.until = query.integer(1);
    if (!kept.any_in(query.integer(2), so_far.until)) {
      unkept.emplace_back(so_far.key, so_far.until);
    }
  }
  return unkept;
}

class SqliteStore final : public Store {
 public:
  SqliteStore(Connection writer, std::vector<Connection> readers)
      : writer_(std::move(writer)), readers_(std::move(readers)) {}

  Result<Epoch> begin_epoch() override {
    const std::scoped_lock lock(writer_mutex_);
    return writer_.transact(kBeginWrite, [&]() -> Result<Epoch> {
      HITHER_ASSIGN(const Epoch previous, writer_.integer(kGetEpoch));
      HITHER_TRY(writer_.run(kSetEpoch, {previous + 1}));
      return previous + 1;
    });
  }

  Result<Version> latest_version() override { return readers_.borrow()->integer(kGetVersion); }

  Result<std::optional<Value>> get(std::string_view key, Version at) override {
    return with_reader([&](Connection& reader) { return read_value(reader, key, at); });
  }

  Result<std::vector<std::optional<Value>>> get_many(std::span<const std::string> keys, Version at) override {
    return with_reader([&](Connection& reader) {
      return reader.transact(kBeginRead, [&] { return read_values(reader, keys, at); });
    });
  }

  Result<std::vector<Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                Version at) override {
    const auto reader = readers_.borrow();
    return reader->transact(kBeginRead, [&]() -> Result<std::vector<Row>> {
      HITHER_ASSIGN(const Version latest, reader->integer(kGetVersion));
      HITHER_ASSIGN(Query query, at >= latest ? reader->query(kScanLatest, {begin, end})
                                              : reader->query(kScanPast, {begin, end, at}));
      return read_rows(std::move(query), limit);
    });
  }

  Result<Version> commit(Epoch epoch, std::span<const Mutation> batch) override {
    HITHER_ASSIGN(const auto ordered, in_key_order(batch));
    const std::scoped_lock lock(writer_mutex_);
    return writer_.transact(kBeginWrite, [&]() -> Result<Version> {
      HITHER_TRY(check_epoch(writer_, epoch));
      HITHER_ASSIGN(const Version previous, writer_.integer(kGetVersion));
      const Version version = previous + 1;
      for (const Mutation* mutation : ordered) {
        HITHER_TRY(write_mutation(writer_, *mutation, version));
      }
      HITHER_TRY(writer_.run(kSetVersion, {version}));
      return version;
    });
  }

  Result<Pruning> prune(Epoch epoch, const Kept& kept, Pruning so_far, std::size_t limit) override {
    HITHER_ASSIGN(const PastValues unkept, find_unkept(*readers_.borrow(), kept, so_far, limit));
    const std::scoped_lock lock(writer_mutex_);
    return writer_.transact(kBeginWrite, [&]() -> Result<Pruning> {
      HITHER_TRY(check_epoch(writer_, epoch));
      for (const auto& [key, until] : unkept) {
        HITHER_TRY(writer_.run(kDropPast, {key, until}));
      }
      so_far.dropped += unkept.size();
      return so_far;
    });
  }

 private:
  /// Every commit empties the page caches of the other connections, so the writer's is the one to use.
  template <typename Read>
  std::invoke_result_t<Read, Connection&> with_reader(const Read& read) {
    if (const std::unique_lock lock(writer_mutex_, std::try_to_lock); lock) {
      return read(writer_);
    }
    return read(*readers_.borrow());
  }

  std::mutex writer_mutex_;
  Connection writer_;  ///< Closes after the readers, and then folds the log into the file.
  sqlite::ReaderPool readers_;
  sqlite::LogKeeper log_keeper_{writer_, readers_};
};

}  // namespace

Result<std::unique_ptr<Store>> open_sqlite_store(const std::string& path) {
  // SQLite reads relative names such as ":memory:" and "file:x" as instructions.
  std::error_code error;
  const std::string file = std::filesystem::absolute(path, error);
  if (error) {
    return fail(error.value(), "cannot open '" + path + "': " + error.message());
  }
  HITHER_ASSIGN(Connection writer, sqlite::open_writer(file));
  std::vector<Connection> readers;
  while (readers.size() < kReaders) {
    HITHER_ASSIGN(Connection reader, sqlite::open_reader(file));
    readers.push_back(std::move(reader));
  }
  return std::make_unique<SqliteStore>(std::move(writer), std::move(readers));
}

}  // namespace hither::kv
