#include "kv/sqlite_connection.h"

#include <fmt/core.h>
#include <sqlite3.h>

#include <system_error>

#include "kv/sqlite_page_cache.h"

namespace hither::kv::sqlite {
namespace {

Failure explain(std::string_view path, int status, int system_code) {
  switch (status) {
    case SQLITE_FULL:
      return fail(ENOSPC, fmt::format("the disk that holds {} is full; free some space on it", path));
    case SQLITE_BUSY:
      return fail(EBUSY, fmt::format("another program is using {}; stop it first", path));
    case SQLITE_NOTADB:
      return not_a_store(path);
    case SQLITE_CORRUPT:
      return fail(EIO, fmt::format("the metadata store {} is damaged; restore it from a backup", path));
    case SQLITE_READONLY:
      return fail(EROFS, fmt::format("cannot write to {}; check its owner, its mode and its disk", path));
    case SQLITE_NOMEM:
      return fail(ENOMEM);
    case SQLITE_IOERR:
    case SQLITE_CANTOPEN:
      if (system_code != 0) {
        // Callers give meanings of their own to errnos such as ENOENT, so only lack of room passes through.
        return fail(system_code == ENOSPC || system_code == EDQUOT ? system_code : EIO,
                    fmt::format("cannot use {}: {}", path, std::generic_category().message(system_code)));
      }
      [[fallthrough]];
    default:
      return fail(EIO, fmt::format("cannot use {}: {}", path, sqlite3_errstr(status)));
  }
}

Failure explain(sqlite3* database, int status) {
  return explain(sqlite3_db_filename(database, "main"), status, sqlite3_system_errno(database));
}

int bind_parameter(sqlite3_stmt* statement, int position, const Parameter& parameter) {
  if (const auto* number = std::get_if<std::uint64_t>(&parameter)) {
    return sqlite3_bind_int64(statement, position, static_cast<sqlite3_int64>(*number));
  }
  // A null pointer would bind NULL, not an empty blob.
  const auto blob = std::get<std::string_view>(parameter);
  return sqlite3_bind_blob64(statement, position, blob.empty() ? "" : blob.data(), blob.size(),
                             SQLITE_STATIC);
}

}  // namespace

Failure not_a_store(std::string_view path) {
  return fail(EINVAL,
              fmt::format("{} is not a Hither metadata store; move it away or choose another path", path));
}

Result<bool> Query::next() {
  const int status = sqlite3_step(statement_.get());
  if (status != SQLITE_ROW && status != SQLITE_DONE) {
    return explain(sqlite3_db_handle(statement_.get()), status);
  }
  return status == SQLITE_ROW;
}

std::uint64_t Query::integer(int column) const {
  return static_cast<std::uint64_t>(sqlite3_column_int64(statement_.get(), column));
}

std::string Query::bytes(int column) const {
  const auto* data = static_cast<const char*>(sqlite3_column_blob(statement_.get(), column));
  const auto size = static_cast<std::size_t>(sqlite3_column_bytes(statement_.get(), column));
  return size == 0 ? std::string() : std::string(data, size);
}

void Query::Reset::operator()(sqlite3_stmt* statement) const { sqlite3_reset(statement); }

Result<Connection> Connection::open(const std::string& path) {
  // Counting allocations takes a lock that all connections share. Both settings only add speed, and are
  // refused if SQLite is in use already.
  [[maybe_unused]] static const bool configured =
      sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0) == SQLITE_OK &&
      sqlite3_config(SQLITE_CONFIG_PCACHE2, &page_cache_methods()) == SQLITE_OK;

  // "unix-excl" locks the file once for the process and keeps the log's index on the heap, which spares
  // every read its system calls for locking.
  sqlite3* database = nullptr;
  const int status =
      sqlite3_open_v2(path.c_str(), &database, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, "unix-excl");
  Connection connection(database);
  if (status != SQLITE_OK) {
    return explain(path, status, sqlite3_system_errno(database));
  }
  return connection;
}

Result<Query> Connection::query(Sql sql, std::initializer_list<Parameter> parameters) {
  HITHER_ASSIGN(sqlite3_stmt* const statement, prepared(sql));
  int position = 0;
  for (const Parameter& parameter : parameters) {
    if (const int status = bind_parameter(statement, ++position, parameter); status != SQLITE_OK) {
      return explain(handle(), status);
    }
  }
  return Query(statement);
}

Result<void> Connection::run(Sql sql, std::initializer_list<Parameter> parameters) {
  HITHER_ASSIGN(Query rows, query(sql, parameters));
  HITHER_TRY(rows.next());
  return {};
}

std::uint64_t Connection::rows_changed() const {
  return static_cast<std::uint64_t>(sqlite3_changes64(handle()));
}

Result<std::uint64_t> Connection::integer(Sql sql) {
  HITHER_ASSIGN(Query rows, query(sql));
  HITHER_ASSIGN(const bool found, rows.next());
  if (!found) {
    return explain(handle(), SQLITE_CORRUPT);
  }
  return rows.integer(0);
}

// NOLINTNEXTLINE(readability-make-member-function-const): it changes the database.
Result<void> Connection::run_script(const std::string& script) {
  if (const int status = sqlite3_exec(handle(), script.c_str(), nullptr, nullptr, nullptr);
      status != SQLITE_OK) {
    return explain(handle(), status);
  }
  return {};
}

Result<sqlite3_stmt*> Connection::prepared(Sql sql) {
  for (const auto& [text, statement] : statements_) {
    if (text == sql.text()) {
      return statement.get();
    }
  }
  sqlite3_stmt* statement = nullptr;
  const int status =
      sqlite3_prepare_v3(handle(), sql.text(), -1, SQLITE_PREPARE_PERSISTENT, &statement, nullptr);
  if (status != SQLITE_OK) {
    return explain(handle(), status);
  }
  statements_.emplace_back(sql.text(), statement);
  return statement;
}

void Connection::Release::operator()(sqlite3* database) const { sqlite3_close_v2(database); }

void Connection::Release::operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }

void Connection::RollBack::operator()(sqlite3* database) const {
  if (sqlite3_get_autocommit(database) == 0) {
    sqlite3_exec(database, "ROLLBACK", nullptr, nullptr, nullptr);
  }
}

}  // namespace hither::kv::sqlite
