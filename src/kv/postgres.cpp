#include "kv/postgres.h"

#include <map>
#include <mutex>

#include "kv/postgres_registry.h"
#include "kv/postgres_schema.h"
#include "kv/postgres_store.h"

namespace hither::kv {
namespace {

using postgres::bigint;
using postgres::bytea;
using postgres::Rows;

constexpr Sql kFindStore = "SELECT id FROM hither_stores WHERE name = $1";
constexpr Sql kAddStore = "INSERT INTO hither_stores VALUES ($1, $2, 0, 0, 0) ON CONFLICT DO NOTHING";

// A store with no name is being erased. Its rows go a page at a time, and its own row last.
constexpr Sql kCondemnStore = "UPDATE hither_stores SET name = NULL, epoch = epoch + 1 WHERE id = $1";
constexpr Sql kFindCondemned = "SELECT id FROM hither_stores WHERE name IS NULL";
constexpr Sql kEraseStore = "DELETE FROM hither_stores WHERE id = $1";
constexpr Sql kEraseLatest = R"(
  WITH edge AS (
    SELECT key FROM (SELECT key FROM hither_latest WHERE key >= $1 AND key < $2 ORDER BY key LIMIT 4096) AS page
    ORDER BY key DESC LIMIT 1
  ), erased AS (DELETE FROM hither_latest WHERE key >= $1 AND key <= (SELECT key FROM edge))
  SELECT key FROM edge)";
constexpr Sql kEraseHistory = R"(
  WITH edge AS (
    SELECT key, until FROM (
      SELECT key, until FROM hither_history WHERE key >= $1 AND key < $2 ORDER BY key, until LIMIT 4096
    ) AS page ORDER BY key DESC, until DESC LIMIT 1
  ), erased AS (
    DELETE FROM hither_history
    WHERE key >= $1 AND (key, until) <= ((SELECT key FROM edge), (SELECT until FROM edge))
  )
  SELECT key FROM edge)";

class Database final : public Postgres {
 public:
  Database(const std::shared_ptr<postgres::Dialler>& dialler, const PostgresOptions& options)
      : pool_(std::make_shared<postgres::Pool>(
            dialler, postgres::Pool::Limits{.connections = std::max<std::size_t>(options.connections, 1),
                                            .silence = options.silence,
                                            .patience = options.patience})),
        registry_(postgres::make_registry(dialler)) {}

  Result<std::unique_ptr<Store>> open_store(const std::string& name, std::optional<Guard> guard) override {
    const std::vector<postgres::Statement> statements{
        {kAddStore, {bigint(postgres::unique_number()), bytea(name)}}, {kFindStore, {bytea(name)}}};
    // Adding would wait for a commit to the store that is under way.
    HITHER_ASSIGN(Rows found, pool_->run(statements.back()));
    if (found.empty()) {
      HITHER_ASSIGN(std::vector<Rows> answers, pool_->run(statements));
      found = std::move(answers.back());
    }
    if (found.empty()) {
      return fail(ESTALE, "the metadata store was erased as it was being opened");
    }
    const std::uint64_t id = found.number(0, 0);
    const std::scoped_lock lock(mutex_);
    std::shared_ptr<postgres::Acknowledged>& acknowledged = acknowledged_[id];
    if (!acknowledged) {
      acknowledged = std::make_shared<postgres::Acknowledged>();
    }
    return postgres::make_store(pool_, id, std::move(guard), acknowledged);
  }

  Result<void> erase_store(const std::string& name) override {
    // By its id, so that a try that arrives late cannot hit a new store of that name.
    HITHER_ASSIGN(const Rows found, pool_->run({kFindStore, {bytea(name)}}));
    if (!found.empty()) {
      HITHER_TRY(pool_->run({kCondemnStore, {bigint(found.number(0, 0))}}));
    }
    HITHER_ASSIGN(const Rows condemned, pool_->run({kFindCondemned}));
    for (std::size_t row = 0; row < condemned.size(); ++row) {
      const std::uint64_t id = condemned.number(row, 0);
      HITHER_TRY(erase_rows(kEraseLatest, id));
      HITHER_TRY(erase_rows(kEraseHistory, id));
      HITHER_TRY(pool_->run({kEraseStore, {bigint(id)}}));
      const std::scoped_lock lock(mutex_);
      acknowledged_.erase(id);
    }
    return {};
  }

  Registry& registry() override { return *registry_; }

  void stop_waiting() override { pool_->hurry(); }

 private:
  Result<void> erase_rows(Sql page, std::uint64_t id) {
    for (std::string from = postgres::prefix_of(id);;) {
      HITHER_ASSIGN(const Rows edge, pool_->run({page, {bytea(from), bytea(postgres::prefix_of(id + 1))}}));
      if (edge.empty()) {
        return {};
      }
      from = edge.bytes(0, 0);
    }
  }

  std::shared_ptr<postgres::Pool> pool_;
  std::unique_ptr<Registry> registry_;

  std::mutex mutex_;
  std::map<std::uint64_t, std::shared_ptr<postgres::Acknowledged>> acknowledged_;
};

}  // namespace

Result<std::shared_ptr<Postgres>> connect_postgres(const std::string& url, const PostgresOptions& options) {
  HITHER_ASSIGN(postgres::Url parsed, postgres::parse_url(url));
  const auto dialler = std::make_shared<postgres::Dialler>(std::move(parsed));
  const postgres::Wait wait{.silence = options.patience};
  HITHER_ASSIGN(const auto dialled, dialler->dial(wait));
  HITHER_TRY(postgres::prepare_tables(*dialled.connection, wait, dialler->shown()));
  return std::make_shared<Database>(dialler, options);
}

}  // namespace hither::kv
