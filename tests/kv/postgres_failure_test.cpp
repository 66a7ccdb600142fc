// What the PostgreSQL store and registry do when the network or the database fails.

#include <fmt/core.h>

#include <future>
#include <thread>

#include "base/clock.h"
#include "relay.h"
#include "shared_postgres.h"
#include "support/expect.h"

namespace hither::kv {
namespace {

using namespace std::chrono_literals;
using Batch = std::vector<Mutation>;
using Swaps = std::vector<Swap>;

constexpr PostgresOptions kImpatient{.patience = 2s, .silence = 2s};
constexpr PostgresOptions kPatient{.patience = 60s, .silence = 30s};

/// A server that holds a store. It has committed once, so its next request is no more than a commit.
struct Holder {
  Holder(const std::string& url, const PostgresOptions& options, const std::string& name = fresh_name(),
         const std::optional<Guard>& guard = std::nullopt)
      : database(must(connect_postgres(url, options))),
        store(must(database->open_store(name, guard))),
        epoch(must(store->begin_epoch())) {
    must(put("first"));
  }

  Result<Version> put(const std::string& bytes) const { return store->commit(epoch, Batch{{"key", bytes}}); }

  [[nodiscard]] std::string get(Version at = kLatest) const {
    return must(store->get("key", at)).value_or(Value{"absent"}).bytes;
  }

  std::shared_ptr<Postgres> database;
  std::unique_ptr<Store> store;
  Epoch epoch;
};

void await_rows(PostgresServer& server, const std::string& query) {
  for (const Instant end = BootClock::now() + 30s; server.sql(query).empty();) {
    ASSERT_LT(BootClock::now(), end) << query;
  }
}

TEST(PostgresFailure, ACommitWhoseAnswerIsLostAppliesOnce) {
  Relay relay(shared_postgres().port());
  const Holder holder(relay.url(), kPatient);
  relay.lose_next_answer();
  EXPECT_EQ(must(holder.put("second")), 2U);
  relay.lose_next_answer();
  EXPECT_EQ(must(holder.store->latest_version()), 2U);
  EXPECT_EQ(must(holder.put("third")), 3U);
  EXPECT_EQ(holder.get(1) + holder.get(2) + holder.get(), "firstsecondthird");
  EXPECT_EQ(relay.connections(), 4U);
}

TEST(PostgresFailure, ACommitThatArrivesAfterItsRepeatDoesNothing) {
  Relay relay(shared_postgres().port());
  const Holder holder(relay.url(), {.patience = 60s, .silence = 300ms});
  relay.hold_back(kMiB);
  EXPECT_EQ(must(holder.put("second")), 2U);
  EXPECT_EQ(must(holder.put("third")), 3U);
  relay.release();
  EXPECT_EQ(must(holder.store->latest_version()), 3U);
  EXPECT_EQ(holder.get(), "third");
}

TEST(PostgresFailure, ASwapWhoseAnswerIsLostSaysSo) {
  Relay relay(shared_postgres().port());
  const auto database = must(connect_postgres(relay.url()));
  const std::string key = fresh_name();
  const Revision first = must(database->registry().swap(Swaps{{key, kAbsent, "1"}}));
  relay.lose_next_answer();
  EXPECT_ERRNO(database->registry().swap(Swaps{{key, first, "2"}}), kSwapUnknown);
  EXPECT_EQ(must(database->registry().get(key)).value_or(Registered()).value, "2");
}

TEST(PostgresFailure, AHalfSentCommitDoesNotHoldUpASuccessorAndNeverApplies) {
  // Within the data, within the order to execute, and within or before the five bytes that commit.
  for (const std::size_t unsent : {40U, 8U, 5U, 1U}) {
    SCOPED_TRACE(unsent);
    Relay relay(shared_postgres().port());
    const auto successor = must(connect_postgres(shared_postgres().url()));
    const std::string name = fresh_name();
    const Revision revision = must(successor->registry().swap(Swaps{{name, kAbsent, "old"}}));
    const Holder frozen(relay.url(), kPatient, name, Guard{name, "old"});
    relay.hold_back(unsent);
    auto late = std::async(std::launch::async, [&] { return frozen.put("late"); });
    relay.await_holding();
    if (unsent <= 5) {
      await_rows(shared_postgres(), "SELECT pid FROM pg_stat_activity WHERE backend_xid IS NOT NULL");
    }

    int tries = 1;
    while (!successor->registry().swap(Swaps{{name, revision, "new"}}) && tries < 9) {
      ++tries;
    }
    EXPECT_LE(tries, 3);
    const Holder next(shared_postgres().url(), {}, name, Guard{name, "new"});
    relay.release();
    EXPECT_ERRNO(late.get(), ESTALE);
    EXPECT_EQ(must(next.store->latest_version()), 2U);
    EXPECT_EQ(next.get(), "first");
  }
}

TEST(PostgresFailure, ARestartIsInvisibleAndAnOutageIsEagain) {
  PostgresServer& server = shared_postgres();
  const Holder patient(server.url(), kPatient);
  Holder impatient(server.url(), kImpatient);
  server.kill();
  auto committed = std::async(std::launch::async, [&] { return patient.put("second"); });
  EXPECT_ERRNO(impatient.store->get("key", kLatest), EAGAIN);
  EXPECT_ERRNO(impatient.put("lost"), EAGAIN);
  EXPECT_ERRNO(impatient.database->registry().swap(Swaps{{"a", kAbsent, ""}}), EAGAIN);
  server.restart();
  EXPECT_EQ(must(committed.get()), 2U);
  EXPECT_ERRNO(impatient.put("builds on a doubt"), EAGAIN);
  impatient.epoch = must(impatient.store->begin_epoch());
  EXPECT_EQ(must(impatient.put("second")), 2U);
}

TEST(PostgresFailure, AHungServerDoesNotHoldUpShutdown) {
  PostgresServer& server = shared_postgres();
  const Holder holder(server.url(), kPatient);
  server.freeze();
  const Instant start = BootClock::now();
  auto committed = std::async(std::launch::async, [&] { return holder.put("second"); });
  EXPECT_ERRNO(holder.database->registry().list(""), EAGAIN);
  holder.database->stop_waiting();
  EXPECT_ERRNO(committed.get(), EAGAIN);
  EXPECT_ERRNO(holder.store->latest_version(), EAGAIN);
  EXPECT_LT(BootClock::now() - start, 10s);
  server.thaw();
}

void expect_commits_to_wait_for_the_standby(PostgresServer& server) {
  const std::string waiting = " FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
  const Holder holder(server.url(), kPatient);
  server.kill_standby();
  auto committed = std::async(std::launch::async, [&] { return holder.put("second"); });
  // Either of these makes the commit visible on the primary alone.
  for (const char* interrupt : {"pg_cancel_backend", "pg_terminate_backend"}) {
    await_rows(server, fmt::format("SELECT {}(pid){}", interrupt, waiting));
    await_rows(server, "SELECT pid" + waiting + " AND query LIKE '%stamp = stamp%'");
    EXPECT_EQ(holder.get(), "second");
    EXPECT_EQ(committed.wait_for(0s), std::future_status::timeout);
  }
  server.restart_standby();
  EXPECT_EQ(must(committed.get()), 2U);
}

TEST(Failover, NoCommitIsAcknowledgedBeforeTheSynchronousStandbyHasItAndNoneIsLost) {
  PostgresServer server;
  server.sql("ALTER ROLE hither SET synchronous_commit = off");
  server.add_standby();
  expect_commits_to_wait_for_the_standby(server);

  const Holder holder(server.url() + "?connect_timeout=1", {.patience = 60s, .silence = 500ms});
  std::atomic<Version> acknowledged = 1;
  std::jthread writer([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const Version next = acknowledged + 1;
      ASSERT_EQ(holder.put(std::to_string(next)).value_or(0), next);
      acknowledged = next;
    }
  });
  const auto await_commits = [&] {
    for (const Version from = acknowledged; acknowledged < from + 20 && !testing::Test::HasFailure();) {
      std::this_thread::sleep_for(1ms);
    }
  };
  await_commits();
  // Harder than a death, which at least refuses connections.
  server.freeze();
  server.promote();
  await_commits();
  writer = {};
  EXPECT_EQ(must(holder.store->latest_version()), acknowledged);
  for (Version version = 2; version <= acknowledged; ++version) {
    EXPECT_EQ(holder.get(version), std::to_string(version));
  }
  EXPECT_OK(holder.database->registry().swap(Swaps{{"a", kAbsent, ""}}));
}

TEST(Failover, NothingIsBuiltOnADatabaseThatHasGoneBackInTime) {
  PostgresServer server;
  server.add_standby(PostgresServer::Standby::kAsynchronous);
  const Holder writer(server.url(), {}, "written");
  const Holder reader(server.url(), {}, "read");
  await_rows(server, "SELECT pid FROM pg_stat_replication WHERE flush_lsn = pg_current_wal_flush_lsn()");
  server.kill_standby();
  must(writer.put("lost"));
  must(reader.put("lost"));
  server.kill();
  server.restart_standby();
  server.promote();
  EXPECT_ERRNO(writer.put("third"), kWentBackInTime);
  EXPECT_ERRNO(reader.store->get("key", kLatest), kWentBackInTime);
  EXPECT_ERRNO(must(writer.database->open_store("written"))->begin_epoch(), kWentBackInTime);
  EXPECT_EQ(Holder(server.url(), {}, "written").get(1), "first");
}

}  // namespace
}  // namespace hither::kv
