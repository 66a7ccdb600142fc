#include "kv/postgres_registry.h"

namespace hither::kv::postgres {
namespace {

constexpr auto kPatience = std::chrono::seconds(1);
constexpr Pool::Limits kLimits{
    .connections = 2, .silence = kPatience, .patience = kPatience, .is_strict = true};

constexpr Sql kGet = "SELECT key, value, revision FROM hither_registry WHERE key = $1";
constexpr Sql kList = R"(
  SELECT key, value, revision FROM hither_registry
  WHERE key >= $1 AND substring(key FOR length($1)) = $1 ORDER BY key)";

// Locks the rows that should exist, in order, and writes only if all are as expected. Of two that add the
// same row at once, the primary key fails one.
constexpr Sql kSwap = R"(
  WITH held AS (
    SELECT key, revision FROM hither_registry WHERE key = ANY ($2) ORDER BY key FOR UPDATE
  ), won AS (
    SELECT WHERE (SELECT count(*) FROM held JOIN unnest($2, $3) AS expected (key, revision)
                  USING (key, revision)) = cardinality($2)
      AND NOT EXISTS (SELECT FROM hither_registry WHERE key = ANY ($7))
  ), erased AS (
    DELETE FROM hither_registry WHERE key = ANY ($4) AND EXISTS (SELECT FROM won)
  ), changed AS (
    UPDATE hither_registry SET value = $6[array_position($5, key)], revision = $1
    WHERE key = ANY ($5) AND EXISTS (SELECT FROM won)
  ), added AS (
    INSERT INTO hither_registry
    SELECT key, value, $1 FROM won, unnest($7, $8) AS fresh (key, value) ORDER BY key
  )
  SELECT TRUE FROM won)";

Statement statement_for(std::span<const Swap> swaps, Revision revision) {
  Array held = Array::of_bytea();
  Array expected = Array::of_bigint();
  Array erased = Array::of_bytea();
  Array changed = Array::of_bytea();
  Array changed_values = Array::of_bytea();
  Array added = Array::of_bytea();
  Array added_values = Array::of_bytea();
  for (const Swap& swap : swaps) {
    const bool is_new = swap.expected == kAbsent;
    if (!is_new) {
      held.add(swap.key);
      expected.add(swap.expected);
    }
    if (swap.value) {
      (is_new ? added : changed).add(swap.key);
      (is_new ? added_values : changed_values).add(*swap.value);
    } else {
      erased.add(swap.key);
    }
  }
  Statement statement{kSwap, {bigint(revision)}};
  for (Array* array : {&held, &expected, &erased, &changed, &changed_values, &added, &added_values}) {
    statement.parameters.push_back(std::move(*array).finish());
  }
  return statement;
}

Registered row_of(const Rows& rows, std::size_t row) {
  return {.key = std::string(rows.bytes(row, 0)),
          .value = std::string(rows.bytes(row, 1)),
          .revision = rows.number(row, 2)};
}

class PostgresRegistry final : public Registry {
 public:
  explicit PostgresRegistry(std::shared_ptr<Dialler> dialler) : pool_(std::move(dialler), kLimits) {}

  Result<std::optional<Registered>> get(std::string_view key) override {
    HITHER_ASSIGN(const Rows rows, pool_.run({kGet, {bytea(std::string(key))}}));
    return rows.empty() ? std::nullopt : std::optional(row_of(rows, 0));
  }

  Result<std::vector<Registered>> list(std::string_view prefix) override {
    HITHER_ASSIGN(const Rows rows, pool_.run({kList, {bytea(std::string(prefix))}}));
    std::vector<Registered> found;
    found.reserve(rows.size());
    for (std::size_t row = 0; row < rows.size(); ++row) {
      found.push_back(row_of(rows, row));
    }
    return found;
  }

  Result<Revision> swap(std::span<const Swap> swaps) override {
    HITHER_TRY(check_swaps(swaps));
    const Revision revision = unique_number();
    const Statement statement = statement_for(swaps, revision);
    HITHER_TRY(pool_.persist([&](Connection& connection, const Wait& wait) -> Result<void> {
      const Result<Rows> won = connection.run(statement, wait);
      if (won ? won->empty() : won.error().code == EEXIST) {
        return swap_is_lost();
      }
      if (won) {
        return {};
      }
      return fail(leaves_doubt(won.error()) ? kSwapUnknown : won.error().code, won.error().message);
    }));
    return revision;
  }

 private:
  Pool pool_;
};

}  // namespace

std::unique_ptr<Registry> make_registry(std::shared_ptr<Dialler> dialler) {
  return std::make_unique<PostgresRegistry>(std::move(dialler));
}

}  // namespace hither::kv::postgres
