#pragma once

#include <cstdint>
#include <initializer_list>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include "base/result.h"
#include "kv/sql.h"

struct sqlite3;
struct sqlite3_stmt;

/// Owners for SQLite's handles, with its errors as errnos. None of it is thread-safe.
namespace hither::kv::sqlite {

/// The EINVAL for a file of another kind, whether or not it is a database.
[[nodiscard]] Failure not_a_store(std::string_view path);

/// An integer below 2^63, or a blob, which must outlive the query.
using Parameter = std::variant<std::uint64_t, std::string_view>;

/// One run of a statement. A connection can have one at a time for each SQL text.
class Query {
 public:
  explicit Query(sqlite3_stmt* statement) : statement_(statement) {}

  /// Moves to the next row. False when there is none.
  Result<bool> next();

  [[nodiscard]] std::uint64_t integer(int column) const;
  [[nodiscard]] std::string bytes(int column) const;

 private:
  struct Reset {
    void operator()(sqlite3_stmt* statement) const;
  };

  std::unique_ptr<sqlite3_stmt, Reset> statement_;
};

/// A connection to a database that this process keeps to itself. Prepares each statement once.
class Connection {
 public:
  /// The file must exist. Nothing of it is read until the first statement.
  static Result<Connection> open(const std::string& path);

  Result<Query> query(Sql sql, std::initializer_list<Parameter> parameters = {});

  /// Runs a statement that gives no rows.
  Result<void> run(Sql sql, std::initializer_list<Parameter> parameters = {});

  /// By the last statement that ran.
  [[nodiscard]] std::uint64_t rows_changed() const;

  /// Runs a statement that gives one integer.
  Result<std::uint64_t> integer(Sql sql);

  /// Runs several statements, without keeping them prepared.
  Result<void> run_script(const std::string& script);

  /// Runs `work`, which returns a Result, in a transaction that commits only if it succeeds.
  template <typename Work>
  auto transact(Sql begin, const Work& work) -> decltype(work()) {
    HITHER_TRY(run(begin));
    const std::unique_ptr<sqlite3, RollBack> unless_committed(database_.get());
    auto result = work();
    if (result) {
      HITHER_TRY(run("COMMIT"));
    }
    return result;
  }

  /// For the calls that SQL has no spelling for.
  [[nodiscard]] sqlite3* handle() const { return database_.get(); }

 private:
  struct Release {
    void operator()(sqlite3* database) const;
    void operator()(sqlite3_stmt* statement) const;
  };
  struct RollBack {
    void operator()(sqlite3* database) const;
  };

  explicit Connection(sqlite3* database) : database_(database) {}

  Result<sqlite3_stmt*> prepared(Sql sql);

  std::unique_ptr<sqlite3, Release> database_;
  std::vector<std::pair<const char*, std::unique_ptr<sqlite3_stmt, Release>>> statements_;
};

}  // namespace hither::kv::sqlite
