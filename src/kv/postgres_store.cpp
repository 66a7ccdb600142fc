// The tables are those of the SQLite store, shared by every store of the database. Each write is a single
// statement that does nothing unless the store's row, its head, is still as this writer left it. A commit
// also gives the head a new random stamp. So a commit whose answer was lost is simply sent again: at most one
// of its copies applies, in whatever order they arrive, and the stamp tells whether one has.

#include "kv/postgres_store.h"

#include <array>
#include <mutex>
#include <unordered_map>

#include "base/bytes.h"
#include "kv/batch.h"
#include "kv/postgres.h"

namespace hither::kv::postgres {
namespace {

constexpr std::size_t kLongestKey = 2048;

// Ten times what a modest server needs.
constexpr auto kEffortForRow = std::chrono::microseconds(200);
constexpr auto kEffortForByte = std::chrono::nanoseconds(200);

constexpr Sql kGetHead = "SELECT epoch, version, stamp FROM hither_stores WHERE id = $1 AND name IS NOT NULL";

constexpr Sql kGetLatest = "SELECT key, value, since FROM hither_latest WHERE key = ANY ($1)";
constexpr Sql kGetPast = R"(
  SELECT key, value, since FROM hither_latest WHERE key = ANY ($1) AND since <= $2
  UNION ALL
  SELECT wanted, value, since FROM unnest($1) AS wanted, LATERAL (
    SELECT value, since FROM hither_history WHERE key = wanted AND until > $2 ORDER BY until LIMIT 1
  ) AS replaced WHERE since <= $2)";

constexpr Sql kScanLatest =
    "SELECT key, value FROM hither_latest WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";

// OFFSET 0 keeps the test of visibility above the merge. Below it, each side would search the whole range for
// its next visible row, however short the page.
constexpr Sql kScanPast = R"(
  SELECT key, value FROM (
    (SELECT key, value, since <= $4 AS visible FROM hither_latest WHERE key >= $1 AND key < $2 ORDER BY key)
    UNION ALL
    (SELECT key, value, since <= $4 AND until > $4 FROM hither_history
     WHERE key >= $1 AND key < $2 AND $4 < (SELECT version FROM hither_stores WHERE id = $5) ORDER BY key)
    ORDER BY key OFFSET 0
  ) AS merged WHERE visible ORDER BY key LIMIT $3)";

constexpr Sql kScanHistory = R"(
  SELECT key, until, since FROM hither_history WHERE (key, until) > ($1, $2) AND key < $3
  ORDER BY key, until LIMIT $4)";

// In the writes, $1 to $5 are the store, the epoch and stamp that its head must have, and the guard.
constexpr Sql kBeginEpoch = R"(
  UPDATE hither_stores SET epoch = epoch + 1 WHERE id = $1 AND epoch = $2 AND stamp = $3
    AND ($4 IS NULL OR EXISTS (SELECT FROM hither_registry WHERE key = $4 AND value = $5 FOR SHARE))
  RETURNING epoch, version, stamp)";

constexpr Sql kCommit = R"(
  WITH head AS (
    UPDATE hither_stores SET version = version + 1, stamp = $6 WHERE id = $1 AND epoch = $2 AND stamp = $3
      AND ($4 IS NULL OR EXISTS (SELECT FROM hither_registry WHERE key = $4 AND value = $5 FOR SHARE))
    RETURNING version
  ), archived AS (
    INSERT INTO hither_history SELECT key, (SELECT version FROM head), since, value FROM hither_latest
    WHERE key = ANY ($7) AND EXISTS (SELECT FROM head)
  ), erased AS (
    DELETE FROM hither_latest WHERE key = ANY ($8) AND EXISTS (SELECT FROM head)
  ), put AS (
    INSERT INTO hither_latest SELECT key, version, value FROM head, unnest($9, $10) AS fresh (key, value)
    ON CONFLICT (key) DO UPDATE SET since = excluded.since, value = excluded.value
  )
  SELECT version FROM head)";

constexpr Sql kPrune = R"(
  WITH head AS (
    UPDATE hither_stores SET stamp = stamp WHERE id = $1 AND epoch = $2 AND stamp = $3
      AND ($4 IS NULL OR EXISTS (SELECT FROM hither_registry WHERE key = $4 AND value = $5 FOR SHARE))
    RETURNING version
  ), dropped AS (
    DELETE FROM hither_history
    WHERE (key, until) >= ($6, $7) AND (key, until) <= ($8, $9) AND until <= $10 AND EXISTS (SELECT FROM head)
      AND NOT EXISTS (SELECT FROM unnest($11) AS pin WHERE pin >= since AND pin < until OFFSET 0)
  )
  SELECT version FROM head)";

// A write, because a commit can be visible before the standby has it. This one waits for the standby, which
// then has all that came before.
constexpr Sql kConfirmHead = R"(
  UPDATE hither_stores SET stamp = stamp WHERE id = $1 AND name IS NOT NULL RETURNING epoch, version, stamp)";

struct Head {
  Epoch epoch = 0;
  Version version = 0;
  std::uint64_t stamp = 0;
};

void raise_to(std::atomic<std::uint64_t>& mark, std::uint64_t least) {
  for (std::uint64_t seen = mark; seen < least && !mark.compare_exchange_weak(seen, least);) {
  }
}

class PostgresStore final : public Store {
 public:
  PostgresStore(std::shared_ptr<Pool> pool, std::uint64_t id, std::optional<Guard> guard,
                std::shared_ptr<Acknowledged> acknowledged)
      : pool_(std::move(pool)),
        id_(id),
        prefix_(prefix_of(id)),
        guard_(std::move(guard)),
        acknowledged_(std::move(acknowledged)) {}

  [[nodiscard]] bool is_remote() const override { return true; }

  Result<Epoch> begin_epoch() override {
    const std::scoped_lock turn(writer_turn_);
    HITHER_TRY(pool_->persist([&](Connection& connection, const Wait& wait) -> Result<void> {
      // The epoch is named, not just raised, so that a try that arrives late cannot depose a later one.
      HITHER_ASSIGN(const Head seen, read_head(kGetHead, connection, wait));
      HITHER_ASSIGN(const Rows begun, connection.run(write(kBeginEpoch, seen), wait));
      if (begun.empty()) {
        HITHER_ASSIGN(const Head now, read_head(kGetHead, connection, wait));
        const bool has_moved = now.epoch != seen.epoch || now.stamp != seen.stamp;
        return has_moved ? fail(EBUSY, "another server is writing to the store") : epoch_is_over();
      }
      HITHER_ASSIGN(const Head head, check_head(begun, seen));
      advance(head);
      return {};
    }));
    return mine_.epoch;
  }

  Result<Version> latest_version() override {
    const Head least = least_head();
    HITHER_ASSIGN(const Rows rows, pool_->run({kGetHead, {bigint(id_)}}));
    HITHER_ASSIGN(const Head head, check_head(rows, least));
    return head.version;
  }

  Result<std::optional<Value>> get(std::string_view key, Version at) override {
    const std::string wanted(key);
    HITHER_ASSIGN(auto values, get_many({&wanted, 1}, at));
    return std::move(values.front());
  }

  Result<std::vector<std::optional<Value>>> get_many(std::span<const std::string> keys, Version at) override {
    Array wanted = Array::of_bytea();
    for (const std::string& key : keys) {
      wanted.add(prefix_, key);
    }
    Statement statement{at == kLatest ? kGetLatest : kGetPast};
    statement.parameters.push_back(std::move(wanted).finish());
    if (at != kLatest) {
      statement.parameters.push_back(bigint(at));
    }
    HITHER_ASSIGN(const Rows rows, read(std::move(statement)));
    std::unordered_map<std::string_view, std::size_t> places;
    for (std::size_t row = 0; row < rows.size(); ++row) {
      places.emplace(key_in(rows, row), row);
    }
    std::vector<std::optional<Value>> values(keys.size());
    for (std::size_t index = 0; index < keys.size(); ++index) {
      if (const auto place = places.find(keys[index]); place != places.end()) {
        values[index] = {.bytes = std::string(rows.bytes(place->second, 1)),
                         .version = rows.number(place->second, 2)};
      }
    }
    return values;
  }

  Result<std::vector<Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                Version at) override {
    Statement statement{at == kLatest ? kScanLatest : kScanPast,
                        {full_key(begin), full_key(end), bigint(limit)}};
    if (at != kLatest) {
      statement.parameters.insert(statement.parameters.end(), {bigint(at), bigint(id_)});
    }
    HITHER_ASSIGN(const Rows rows, read(std::move(statement)));
    std::vector<Row> found;
    found.reserve(rows.size());
    for (std::size_t row = 0; row < rows.size(); ++row) {
      found.push_back({.key = std::string(key_in(rows, row)), .bytes = std::string(rows.bytes(row, 1))});
    }
    return found;
  }

  Result<Version> commit(Epoch epoch, std::span<const Mutation> batch) override {
    HITHER_ASSIGN(const auto ordered, in_key_order(batch));
    const std::scoped_lock turn(writer_turn_);
    HITHER_TRY(check_epoch(epoch));
    const Head next{.epoch = epoch, .version = mine_.version + 1, .stamp = unique_number()};
    Statement statement = write(kCommit, mine_);
    statement.parameters.push_back(bigint(next.stamp));
    HITHER_ASSIGN(const Duration effort, add_mutations(ordered, statement));
    HITHER_TRY(apply(statement, next.stamp, effort));
    advance(next);
    return next.version;
  }

  Result<Pruning> prune(Epoch epoch, const Kept& kept, Pruning so_far, std::size_t limit) override {
    HITHER_ASSIGN(
        const Rows page,
        read({kScanHistory,
              {full_key(so_far.key), bigint(so_far.until), bytea(prefix_of(id_ + 1)), bigint(limit)}}));
    // No row has the version 0, so with nothing to drop the range is empty.
    std::pair<std::string_view, Version> first;
    std::pair<std::string_view, Version> last;
    for (std::size_t row = 0; row < page.size(); ++row) {
      so_far.key = key_in(page, row);
      so_far.until = page.number(row, 1);
      if (!kept.any_in(page.number(row, 2), so_far.until)) {
        last = {key_in(page, row), so_far.until};
        first = first.second == 0 ? last : first;
        ++so_far.dropped;
      }
    }
    so_far.done = page.size() < limit;
    Array pinned = Array::of_bigint();
    for (const Version pin : kept.pinned) {
      pinned.add(pin);
    }

    const std::scoped_lock turn(writer_turn_);
    HITHER_TRY(check_epoch(epoch));
    Statement statement = write(kPrune, mine_);
    statement.parameters.insert(statement.parameters.end(),
                                {full_key(first.first), bigint(first.second), full_key(last.first),
                                 bigint(last.second), bigint(kept.from), std::move(pinned).finish()});
    HITHER_TRY(apply(statement, std::nullopt, kEffortForRow * static_cast<std::int64_t>(page.size())));
    return so_far;
  }

 private:
  [[nodiscard]] Parameter full_key(std::string_view key) const { return bytea(prefix_ + std::string(key)); }

  [[nodiscard]] std::string_view key_in(const Rows& rows, std::size_t row) const {
    return rows.bytes(row, 0).substr(prefix_.size());
  }

  /// To be taken before the head is asked for.
  [[nodiscard]] Head least_head() const {
    return {.epoch = acknowledged_->epoch, .version = acknowledged_->version};
  }

  [[nodiscard]] Failure went_back() const {
    acknowledged_->was_lost = true;
    return fail(
        kWentBackInTime,
        "the database has lost commits that it acknowledged, as when an asynchronous standby is promoted; "
        "bring the old primary back if you can, then restart this server and run 'hither fsck'");
  }

  [[nodiscard]] Result<Head> check_head(const Rows& rows, const Head& least) const {
    if (rows.empty()) {
      return fail(ESTALE, "the metadata store is no longer in the database");
    }
    const Head head{.epoch = rows.number(0, 0), .version = rows.number(0, 1), .stamp = rows.number(0, 2)};
    if (acknowledged_->was_lost || head.epoch < least.epoch || head.version < least.version) {
      return went_back();
    }
    return head;
  }

  Result<Head> read_head(Sql sql, Connection& connection, const Wait& wait) const {
    const Head least = least_head();
    HITHER_ASSIGN(const Rows rows, connection.run({sql, {bigint(id_)}}, wait));
    return check_head(rows, least);
  }

  /// The head rides along, and last, so that rows that were lost or erased are never taken for absent.
  Result<Rows> read(Statement statement) {
    const Head least = least_head();
    const std::array<Statement, 2> statements{std::move(statement), {kGetHead, {bigint(id_)}}};
    HITHER_ASSIGN(std::vector<Rows> answers, pool_->run(statements));
    HITHER_TRY(check_head(answers.back(), least));
    return std::move(answers.front());
  }

  [[nodiscard]] Result<void> check_epoch(Epoch epoch) const {
    if (acknowledged_->was_lost) {
      return went_back();
    }
    if (epoch == 0 || epoch != mine_.epoch) {
      return epoch_is_over();
    }
    return unsettled_by_ ? fail(*unsettled_by_) : Result<void>();
  }

  [[nodiscard]] Statement write(Sql sql, const Head& expected) const {
    return {sql,
            {bigint(id_), bigint(expected.epoch), bigint(expected.stamp),
             bytea(guard_ ? std::optional(guard_->key) : std::nullopt), bytea(guard_ ? guard_->value : "")}};
  }

  /// Returns how long the server may need for them.
  Result<Duration> add_mutations(std::span<const Mutation* const> ordered, Statement& statement) const {
    Array archived = Array::of_bytea();
    Array erased = Array::of_bytea();
    Array keys = Array::of_bytea();
    Array values = Array::of_bytea();
    Duration effort{};
    for (const Mutation* mutation : ordered) {
      if (mutation->key.size() > kLongestKey) {
        return fail(EINVAL, "a key is too long for the metadata store");
      }
      if (mutation->keep_history) {
        archived.add(prefix_, mutation->key);
      }
      (mutation->bytes ? keys : erased).add(prefix_, mutation->key);
      effort += kEffortForRow;
      if (const std::optional<std::string>& bytes = mutation->bytes) {
        values.add(*bytes);
        effort += kEffortForByte * static_cast<std::int64_t>(bytes->size());
      }
    }
    for (Array* array : {&archived, &erased, &keys, &values}) {
      statement.parameters.push_back(std::move(*array).finish());
    }
    return effort;
  }

  /// `stamp` is the one that the statement gives the head, if any.
  Result<void> apply(const Statement& statement, std::optional<std::uint64_t> stamp, Duration effort) {
    const auto work = [&](Connection& connection, const Wait& wait) -> Result<void> {
      HITHER_ASSIGN(const Rows applied, connection.run(statement, wait));
      if (!applied.empty()) {
        return {};
      }
      HITHER_ASSIGN(const Head head, read_head(kConfirmHead, connection, wait));
      if (head.stamp == stamp) {
        return {};
      }
      // Another writer in this very epoch can only have begun it in a database that had forgotten it.
      return head.epoch == mine_.epoch && head.stamp != mine_.stamp ? went_back() : epoch_is_over();
    };
    Result<void> done = pool_->persist(work, effort);
    if (!done && stamp) {
      unsettled_by_ = done.error();
    }
    return done;
  }

  void advance(const Head& head) {
    mine_ = head;
    unsettled_by_.reset();
    raise_to(acknowledged_->epoch, head.epoch);
    raise_to(acknowledged_->version, head.version);
  }

  std::shared_ptr<Pool> pool_;
  std::uint64_t id_;
  std::string prefix_;
  std::optional<Guard> guard_;
  std::shared_ptr<Acknowledged> acknowledged_;

  // Each write builds on the one before, so writers take turns. No read waits for that.
  std::mutex writer_turn_;
  Head mine_;
  std::optional<Error> unsettled_by_;  ///< The failure of a commit that may yet have applied.
};

}  // namespace

std::string prefix_of(std::uint64_t id) {
  std::string prefix;
  append_big_endian(prefix, id);
  return prefix;
}

std::unique_ptr<Store> make_store(std::shared_ptr<Pool> pool, std::uint64_t id, std::optional<Guard> guard,
                                  std::shared_ptr<Acknowledged> acknowledged) {
  return std::make_unique<PostgresStore>(std::move(pool), id, std::move(guard), std::move(acknowledged));
}

}  // namespace hither::kv::postgres
