// Connecting to PostgreSQL, and sharing it between stores and servers.

#include <fmt/core.h>
#include <gmock/gmock.h>

#include <thread>

#include "relay.h"
#include "shared_postgres.h"
#include "support/expect.h"

namespace hither::kv {
namespace {

using testing::HasSubstr;
using testing::Not;
using Batch = std::vector<Mutation>;

void expect_refusal(const std::string& url, int code, const std::string& words) {
  const auto database = connect_postgres(url);
  ASSERT_FALSE(database) << url;
  EXPECT_EQ(database.error().code, code) << database.error().message;
  EXPECT_THAT(database.error().message, HasSubstr(words));
  EXPECT_THAT(database.error().message, Not(HasSubstr("sesame")));
}

std::string url_of(std::string_view login, std::string_view rest) {
  return fmt::format("postgresql://{}@127.0.0.1:{}/{}", login, shared_postgres().port(), rest);
}

Batch many_rows(int count, const std::string& bytes) {
  Batch batch;
  for (int row = 0; row < count; ++row) {
    batch.push_back({fmt::format("{:08}", row), bytes});
  }
  return batch;
}

TEST(DatabaseUrl, NoPasswordIsShownHoweverItIsWritten) {
  EXPECT_EQ(redact("postgresql://me:sesame@one:1,[::1]:2/db?sslmode=require"),
            "postgresql://me@one:1,[::1]:2/db");
  EXPECT_EQ(redact("postgres://host/db?password=sesame"), "postgres://host/db");
  for (const std::string url :
       {"postgresql://me:x@sesame@127.0.0.1/db", "postgresql://me:1/sesame@127.0.0.1/db",
        "postgresql://me:sesame", "postgresql://127.0.0.1?password=x@sesame",
        "postgresql://127.0.0.1/db&password=sesame", "password=sesame",
        "postgresql://me:sesame%zz@127.0.0.1/db", "postgresql://me:sesame@[::1/db",
        "postgresql://127.0.0.1/db?password=x&sesame", "postgresql://127.0.0.1/db?port=sesame"}) {
    EXPECT_THAT(redact(url), Not(HasSubstr("sesame")));
    expect_refusal(url, EINVAL, "malformed");
  }
}

TEST(PostgresStart, NamesWhatIsWrong) {
  PostgresServer& server = shared_postgres();
  expect_refusal(url_of("hither:not-sesame", "hither"), EACCES, ": password authentication failed");
  expect_refusal(url_of("hither", "hither?passfile=/dev/null/none"), EACCES, "wants a password");
  expect_refusal(server.url("nowhere"), ENOENT, "\"nowhere\" does not exist");
  expect_refusal(server.url("postgres"), EACCES, "permission denied");
  const std::string read_only = server.url() + "?options=-cdefault_transaction_read_only%3Don";
  expect_refusal(read_only, EAGAIN, "read-only");
  expect_refusal(read_only + "&target_session_attrs=any", EAGAIN, "read-only");

  const std::string name = fresh_name();
  const std::string url = server.add_database(name);
  std::vector<std::jthread> racers(6);
  for (std::jthread& racer : racers) {
    racer = std::jthread([&] { EXPECT_OK(connect_postgres(url)); });
  }
  racers.clear();
  server.sql("REVOKE DELETE ON hither_history FROM hither", name);
  expect_refusal(url, EACCES, "permission denied");
  server.sql("UPDATE hither_format SET format = 2", name);
  expect_refusal(url, ENOTSUP, "newer release");

  server.freeze();
  expect_refusal(url + "?connect_timeout=1", EAGAIN, "does not answer");
  server.kill();
  expect_refusal(url, EAGAIN, "Connection refused");
  server.restart();
}

TEST(PostgresStore, StoresAreApartAndErasingOneLeavesNothingOfIt) {
  const auto database = must(connect_postgres(shared_postgres().url()));
  const std::string name = fresh_name();
  const auto other = must(database->open_store(fresh_name()));
  must(other->commit(must(other->begin_epoch()), Batch{{"00000000", "other"}}));
  const std::string count =
      "SELECT (SELECT count(*) FROM hither_latest), (SELECT count(*) FROM hither_history), count(*) FROM "
      "hither_stores";
  const std::string before = shared_postgres().sql(count);

  const auto store = must(database->open_store(name));
  const Epoch epoch = must(store->begin_epoch());
  must(store->commit(epoch, many_rows(5000, "1")));
  must(store->commit(epoch, many_rows(5000, "2")));
  EXPECT_EQ(must(must(database->open_store(name))->latest_version()), 2U);
  EXPECT_EQ(must(other->scan("", "z", 9, kLatest)).size(), 1U);
  EXPECT_ERRNO(store->commit(epoch, Batch{{random_bytes(2049), ""}}), EINVAL);

  EXPECT_OK(database->erase_store(name));
  EXPECT_OK(database->erase_store(name));
  EXPECT_ERRNO(store->get("00000000", kLatest), ESTALE);
  EXPECT_ERRNO(store->commit(epoch, Batch{{"a", "late"}}), ESTALE);
  EXPECT_ERRNO(store->begin_epoch(), ESTALE);
  EXPECT_EQ(shared_postgres().sql(count), before);
  EXPECT_EQ(must(must(database->open_store(name))->latest_version()), 0U);
}

TEST(PostgresStore, WritesOnlyWhileItsGuardHolds) {
  const auto database = must(connect_postgres(shared_postgres().url()));
  const std::string name = fresh_name();
  const auto store = must(database->open_store(name, Guard{name, "mine"}));
  EXPECT_ERRNO(store->begin_epoch(), ESTALE);
  const Revision mine = must(database->registry().swap(std::vector<Swap>{{name, kAbsent, "mine"}}));
  const Epoch epoch = must(store->begin_epoch());
  must(store->commit(epoch, Batch{{"a", "1"}}));

  std::jthread writer([&] {
    Result<Version> committed;
    while (committed) {
      committed = store->commit(epoch, Batch{{"a", "2"}});
    }
    EXPECT_ERRNO(committed, ESTALE);
  });
  while (must(store->latest_version()) < 10) {
  }
  while (!database->registry().swap(std::vector<Swap>{{name, mine, "yours"}}) &&
         must(database->registry().get(name)).value_or(Registered()).revision == mine) {
  }
  const Version last = must(store->latest_version());
  writer.join();
  EXPECT_EQ(must(store->latest_version()), last);
  EXPECT_ERRNO(store->prune(epoch, {.from = last}, {}, 100), ESTALE);
  EXPECT_TRUE(must(store->get("a", 1)));
  EXPECT_ERRNO(store->begin_epoch(), ESTALE);
}

TEST(PostgresStore, ALargeCommitIsOneRoundTripAndSoIsEachRead) {
  const Relay relay(shared_postgres().port());
  const auto store = must(must(connect_postgres(relay.url()))->open_store(fresh_name()));
  const Epoch epoch = must(store->begin_epoch());
  must(store->commit(epoch, {}));
  const std::size_t before = relay.round_trips();
  const Batch batch = many_rows(30'000, std::string(100, 'x'));
  must(store->commit(epoch, batch));
  must(store->commit(epoch, batch));
  EXPECT_EQ(must(store->scan("", "z", 40'000, 2)).size(), batch.size());
  EXPECT_TRUE(must(store->get(batch.back().key, 2)));
  EXPECT_EQ(relay.round_trips() - before, 4U);
}

TEST(PostgresStore, ManyStoresShareFewConnections) {
  const Relay relay(shared_postgres().port());
  const auto database = must(connect_postgres(relay.url(), {.connections = 3}));
  const std::size_t before = relay.connections();
  std::vector<std::jthread> volumes(20);
  for (std::jthread& volume : volumes) {
    volume = std::jthread([&] {
      const auto store = must(database->open_store(fresh_name()));
      EXPECT_OK(store->commit(must(store->begin_epoch()), Batch{{"a", "1"}}));
    });
  }
  volumes.clear();
  EXPECT_LE(relay.connections() - before, 3U);
}

}  // namespace
}  // namespace hither::kv
