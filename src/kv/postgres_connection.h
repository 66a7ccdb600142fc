#pragma once

#include <atomic>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/result.h"
#include "kv/postgres_url.h"
#include "kv/postgres_values.h"
#include "kv/sql.h"

struct pg_conn;

namespace hither::kv::postgres {

struct Statement {
  Sql sql;
  std::vector<Parameter> parameters;
};

/// How long to wait for the server.
struct Wait {
  Duration silence{};
  Instant end = Instant::max();
  const std::atomic<bool>* hurry = nullptr;  ///< Once it is set, a second of silence is enough.

  [[nodiscard]] bool is_over(Instant last_heard) const;
};

/// Whether a transaction that failed so may have committed all the same.
[[nodiscard]] inline bool leaves_doubt(const Error& error) {
  return error.code == ETIMEDOUT || error.code == ENOTCONN;
}

/// A session in pipeline mode on a server that takes writes, whose commits wait for the disk and for any
/// synchronous standby. It never blocks beyond a Wait. Messages are clauses, without the URL. Not
/// thread-safe.
class Connection {
 public:
  /// Tries each address of the host. EACCES for a refused login, ENOENT for a missing database, EROFS for a
  /// server that only reads, ETIMEDOUT for one that says nothing, and otherwise ENOTCONN.
  static Result<std::unique_ptr<Connection>> open(const Url& url, const Host& host, Wait wait);

  /// Owns `handle`.
  explicit Connection(pg_conn* handle);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  /// Runs the statements as one transaction, in one round trip. Prepares each the first time.
  /// Unless the error leaves_doubt(), nothing has changed: EBUSY for a lock that was not free within half a
  /// second, EEXIST for a duplicate, ENOENT for a missing table, EACCES, EROFS, ENOSPC, EIO for damage, and
  /// otherwise EAGAIN.
  Result<std::vector<Rows>> run(std::span<const Statement> statements, const Wait& wait);
  Result<Rows> run(const Statement& statement, const Wait& wait);

  /// False after a failure that it cannot get over.
  [[nodiscard]] bool is_usable() const { return usable_; }

  /// Whether the last run() ended for want of an answer.
  [[nodiscard]] bool fell_silent() const { return fell_silent_; }

  /// Whether the server has hung up since the last run().
  [[nodiscard]] bool is_closed() const;

 private:
  struct Exchange;

  Result<void> log_in(const Wait& wait);
  Result<void> send(const Statement& statement, Exchange& exchange);
  Result<void> receive(Exchange& exchange, const Wait& wait);
  Result<bool> take_results(Exchange& exchange);
  Result<bool> await(short events, const Wait& wait, Instant& last_heard);
  [[nodiscard]] Failure lost() const;

  pg_conn* handle_;
  std::vector<const char*> prepared_;
  bool usable_ = true;
  bool fell_silent_ = false;
  bool standby_skipped_ = false;
};

}  // namespace hither::kv::postgres
