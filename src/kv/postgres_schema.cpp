#include "kv/postgres_schema.h"

#include "base/formats.h"
#include "base/log.h"

namespace hither::kv::postgres {
namespace {

constexpr std::uint64_t kFormat = formats::kPostgres;
constexpr int kTries = 20;

constexpr Sql kGetFormat = "SELECT max(format) FROM hither_format";
constexpr Sql kGetFitness = R"(
  SELECT bool_and(has_table_privilege(name, action)), current_setting('fsync', TRUE) = 'off'
  FROM unnest(ARRAY['hither_stores', 'hither_latest', 'hither_history', 'hither_registry']) AS name,
       unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS action)";

/// All in one transaction, so that of several servers one makes them all, and the others get EEXIST.
Result<void> make_tables(Connection& connection, const Wait& wait) {
  const std::vector<Statement> statements{
      {"CREATE TABLE hither_format (format bigint PRIMARY KEY)"},
      {"INSERT INTO hither_format VALUES ($1)", {bigint(kFormat)}},
      {R"(CREATE TABLE hither_stores (
            id bigint PRIMARY KEY, name bytea UNIQUE,
            epoch bigint NOT NULL, version bigint NOT NULL, stamp bigint NOT NULL))"},
      {"CREATE TABLE hither_latest (key bytea PRIMARY KEY, since bigint NOT NULL, value bytea NOT NULL)"},
      {R"(CREATE TABLE hither_history (
            key bytea, until bigint, since bigint NOT NULL, value bytea NOT NULL, PRIMARY KEY (key, until)))"},
      {"CREATE TABLE hither_registry (key bytea PRIMARY KEY, value bytea NOT NULL, revision bigint NOT "
       "NULL)"}};
  HITHER_TRY(connection.run(statements, wait));
  return {};
}

Result<std::uint64_t> find_format(Connection& connection, const Wait& wait) {
  for (int tries = 1;; ++tries) {
    const Result<Rows> format = connection.run({kGetFormat}, wait);
    if (format) {
      return format->number(0, 0);
    }
    if (format.error().code != ENOENT) {
      return fail(format.error());
    }
    const Result<void> made = make_tables(connection, wait);
    if (made) {
      return kFormat;
    }
    if (tries == kTries || (made.error().code != EEXIST && made.error().code != EBUSY)) {
      return fail(made.error());
    }
  }
}

Failure explain(const Error& error, const std::string& shown) {
  if (error.code == EACCES) {
    return fail(EACCES,
                fmt::format("cannot use {}: {}; make the user the owner of the database, or grant it CREATE "
                            "on the schema and all rights on the hither_ tables",
                            shown, error.message));
  }
  return fail(leaves_doubt(error) ? EAGAIN : error.code,
              fmt::format("cannot set up the tables in {}: {}; see PostgreSQL's log", shown, error.message));
}

}  // namespace

Result<void> prepare_tables(Connection& connection, const Wait& wait, const std::string& shown) {
  const Result<std::uint64_t> format = find_format(connection, wait);
  if (!format) {
    return explain(format.error(), shown);
  }
  if (*format > kFormat) {
    return fail(
        ENOTSUP,
        fmt::format("{} was written by a newer release of Hither; upgrade this server to use it", shown));
  }
  const Result<Rows> fitness = connection.run({kGetFitness}, wait);
  if (!fitness) {
    return explain(fitness.error(), shown);
  }
  if (fitness->number(0, 0) == 0) {
    return explain({EACCES, "permission denied to read and write the tables"}, shown);
  }
  if (fitness->number(0, 1) != 0) {
    log::warn("{} runs with fsync off, so a power cut there can lose or damage every volume", shown);
  }
  return {};
}

}  // namespace hither::kv::postgres
