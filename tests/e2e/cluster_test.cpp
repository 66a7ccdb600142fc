// Several servers on a real PostgreSQL and a real S3 gateway.

#include <gmock/gmock.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"
#include "support/postgres_server.h"
#include "support/s3_faults.h"

namespace hither::e2e {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::UnorderedElementsAre;

/// Writes and fsyncs one file after another, and times the longest wait.
class Load {
 public:
  explicit Load(Path folder)
      : folder_(std::move(folder)), thread_([this](const std::stop_token& stop) { write(stop); }) {}

  void await_progress() const {
    await("more files", [this, goal = synced_ + 10] { return synced_ >= goal || failed_; });
  }

  /// No call may have failed, and `seen` must show all that was synced.
  void finish(const Path& seen) {
    await_progress();
    thread_ = {};
    EXPECT_FALSE(failed_);
    for (int number = 0; number < synced_; ++number) {
      ASSERT_EQ(summary(get(seen / numbered("f", number))), summary(content_of(number))) << number;
    }
  }

 private:
  static std::string content_of(int number) {
    return random_bytes(number % 8 == 0 ? kMiB : 3000, static_cast<std::uint64_t>(number) + 1);
  }

  void write(const std::stop_token& stop) {
    while (!stop.stop_requested() && !failed_) {
      const Result<Descriptor> file = try_open(folder_ / numbered("f", synced_), O_WRONLY | O_CREAT | O_EXCL);
      failed_ = !file || !write_at(*file, 0, content_of(synced_)) || fsync(file->get()) != 0;
      synced_ += failed_ ? 0 : 1;
    }
  }

  Path folder_;
  std::atomic<int> synced_ = 0;
  std::atomic<bool> failed_ = false;
  std::jthread thread_;
};

struct Cluster : WithFuse {
  [[nodiscard]] Words stores() const { return {"--meta", database.url(), "--objects", S3Gateway::url()}; }

  Server& start(const Words& flags) {
    Server& made = new_server(flags);
    made.set_environment(gateway.environment());
    made.start();
    must_run(made.command({"volume", "list"}));
    return made;
  }

  [[nodiscard]] Command with_keys(Command command) const {
    command.environment = gateway.environment();
    return command;
  }

  static Words holders(const Server& asked) {
    return fields_in(must_run(asked.command({"volume", "list", "--json"})), "server");
  }
  static Words members(const Server& asked) {
    return fields_in(must_run(asked.command({"server", "list", "--json"})), "address");
  }

  PostgresServer database;
  S3Gateway gateway;
};

TEST_F(Cluster, KillingTheHolderUnderLoadLosesNothingThatWasSynced) {
  Server& first = start(stores());
  const Client& writer = mount_client();
  const Client& reader = mount_client();
  Load load(writer.root());
  const Server& second = start(stores());
  await("news of the server", [&] {
    return get(writer.profile()).contains(second.address()) &&
           get(reader.profile()).contains(second.address());
  });
  Client& late = new_client();
  late.join(first.invite());
  load.await_progress();
  first.kill();
  late.mount();
  load.finish(reader.root());
  EXPECT_EQ(names_in(late.root()), names_in(writer.root()));
  EXPECT_THAT(holders(second), ElementsAre(second.address()));
  EXPECT_THAT(members(second), ElementsAre(second.address()));
}

TEST_F(Cluster, FrozenHolderIsReplacedAndRejoinsWithNothingStale) {
  const Server& first = start(stores());
  const Server& second = start(stores());
  const Client& writer = mount_client();
  const Client& reader = mount_client();
  put(writer.root() / "note", "old");
  EXPECT_EQ(get(reader.root() / "note"), "old");
  Load load(writer.root());
  load.await_progress();
  first.signal(SIGSTOP);
  load.await_progress();
  put(writer.root() / "note", "new");
  first.signal(SIGCONT);
  EXPECT_EQ(get(reader.root() / "note"), "new");
  await("its return", [&] { return members(second).size() == 2; });
  load.finish(reader.root());
  EXPECT_THAT(holders(first), ElementsAre(second.address()));
}

TEST_F(Cluster, PromotingTheStandbyUnderLoadLosesNothingAndMovesNothing) {
  database.add_standby();
  const Server& first = start(stores());
  const Server& second = start(stores());
  const Client& writer = mount_client();
  Load load(writer.root());
  load.await_progress();
  database.kill();
  database.promote();
  load.await_progress();
  load.finish(mount_client().root());
  EXPECT_THAT(holders(second), ElementsAre(first.address()));
}

TEST_F(Cluster, VolumesSpreadAndMoveAndAnyServerTakesAnyCommand) {
  Server& first = start(stores());
  must_run(first.command({"volume", "create", "idle", "--compression", "zstd"}));
  const Client& writer = mount_client();
  const Server& second = start(stores());
  await("the balance", [&] { return holders(first) == Words{first.address(), second.address()}; });

  const std::string invitation = second.invite();
  Client& reader = new_client();
  reader.join(invitation);
  reader.mount();
  std::string elsewhere = invitation;
  elsewhere.replace(elsewhere.find(second.address()), second.address().size(), first.address());
  expect_refusal(new_client().command({"join", elsewhere, "--name", "again"}), "already been used");

  Load load(writer.root());
  load.await_progress();
  must_run(second.command({"volume", "set", "default", "--compression", "snappy"}));
  EXPECT_THAT(fields_in(must_run(second.command({"volume", "list", "--json"})), "compression"),
              ElementsAre("snappy", "zstd"));
  EXPECT_THAT(fields_in(must_run(second.command({"gc", "--json"})), "volume"),
              ElementsAre("default", "idle"));
  EXPECT_THAT(must_run(second.command({"quota", "set", "default:/", "--bytes", "1G"})),
              HasSubstr("default:"));
  must_run(second.command({"backup", (local_folder("copies") / "backup").text()}));
  expect_refusal(second.command({"volume", "move", "default", "--to", "nobody"}), "no server");
  must_run(first.command({"volume", "move", "default"}));
  await("the balance", [&] { return holders(first) == Words{second.address(), first.address()}; });
  load.await_progress();

  must_run(second.command({"volume", "retire", "idle"}));
  must_run(second.command({"volume", "create", "idle"}));
  expect_refusal(second.command({"volume", "revive", "idle"}), "another volume");
  must_run(second.command({"volume", "retire", "idle"}));
  must_run(second.command({"volume", "revive", "idle@0"}));
  must_run(second.command({"volume", "move", "default", "--to", first.address()}));
  first.stop();
  EXPECT_THAT(members(second), ElementsAre(second.address()));
  load.finish(reader.root());
}

TEST_F(Cluster, PurgeThatWasCutShortIsTriedUntilItIsFinished) {
  S3Faults faults(gateway);
  Server& first = new_server(stores());
  first.set_environment(faults.environment());
  first.start();
  Client& client = mount_client();
  put(client.root() / "big", random_bytes(kMiB));
  client.unmount();
  must_run(first.command({"volume", "create", "other"}));
  must_run(first.command({"volume", "move", "default", "--to", first.address()}));
  must_run(first.command({"volume", "move", "other", "--to", first.address()}));
  Server& second = new_server(stores());
  second.set_environment(faults.environment());
  second.start();
  await("its joining", [&] { return members(first).size() == 2; });

  const std::size_t keys = gateway.list().size();
  faults.inject(S3Fault::kInternalError, S3Faults::kAlways, {.method = "LIST"});
  std::jthread purging([&] { run(first.command({"volume", "retire", "default", "--purge"})); });
  await("the purge", [&] { return faults.spoilt() != 0; });
  first.kill();
  purging.join();
  must_run(second.command({"volume", "set", "other", "--compression", "zstd"}));
  await("a failure", [&] { return second.log().contains("cannot finish purging"); });
  faults.heal();
  await("the end of the purge", [&] { return gateway.list().size() < keys; });
}

TEST_F(Cluster, BackupAndRestoreMoveVolumesToPostgresAndS3AndBack) {
  Server& embedded = start_server();
  Client& client = mount_client();
  put(client.root() / "big", random_bytes(3 * kMiB));
  client.unmount();
  const Path copies = local_folder("copies");
  must_run(embedded.command({"backup", (copies / "out").text()}));
  embedded.stop();

  Server& restored = new_server(stores());
  must_run(with_keys(restored.command(Words{"restore", (copies / "out").text()} + stores())));
  expect_refusal(with_keys(new_server().command(Words{"restore", (copies / "out").text()} + stores())),
                 "already holds a cluster");
  restored.set_environment(gateway.environment());
  restored.start();
  const Server& second = start(stores());
  client.join(second.invite());
  client.mount();
  EXPECT_EQ(summary(get(client.root() / "big")), summary(random_bytes(3 * kMiB)));
  put(client.root() / "later", "more");
  client.unmount();
  must_run(second.command({"backup", (copies / "back").text()}));

  // Into the same bucket, where the purge of the original must leave it alone.
  const Words bucket{"--objects", S3Gateway::url()};
  Server& lone = new_server(bucket);
  must_run(with_keys(lone.command(Words{"restore", (copies / "back").text()} + bucket)));
  const std::size_t keys = gateway.list().size();
  must_run(second.command({"volume", "retire", "default", "--purge"}));
  EXPECT_LT(gateway.list().size(), keys);
  EXPECT_THAT(holders(second), IsEmpty());
  lone.set_environment(gateway.environment());
  lone.start();
  client.join(lone.invite());
  client.mount();
  EXPECT_EQ(summary(get(client.root() / "big")), summary(random_bytes(3 * kMiB)));
  EXPECT_EQ(get(client.root() / "later"), "more");
}

TEST_F(Cluster, WrongStoresAreNamedAtTheStartWithNoPassword) {
  const auto expect_refused = [&](const Server& server, const Words& flags, const std::string& cause) {
    const Command serving = with_keys(server.command(Words{"serve", "--listen", "127.0.0.1:0"} + flags));
    EXPECT_THAT(expect_sentence(serving, cause), Not(HasSubstr("sesame")));
  };
  Server& first = start(stores());
  const Words meta{"--meta", database.url()};
  expect_refused(new_server(), meta + Words{"--objects", S3Gateway::url("other")}, S3Gateway::url());
  expect_refused(new_server(), meta, "not in a folder");
  expect_refused(new_server(), {"--meta", "postgresql://hither:sesame@" + new_server().address() + "/hither"},
                 "127.0.0.1");
  first.stop();
  const Words other{"--meta", database.add_database("other")};
  expect_refused(first, other + Words{"--objects", S3Gateway::url()}, "not in this database");
  expect_refused(first, {}, "PostgreSQL");
  EXPECT_THAT(first.log() + get(first.data() / "stores"), Not(HasSubstr("sesame")));

  const Path folders = local_folder("objects");
  const Server& one = start(other + Words{"--objects", (folders / "shared").text()});
  const Server& two = start(other + Words{"--objects", (folders / "shared").text()});
  expect_refused(new_server(), other, "does not hold");
  must_run({.words = {"cp", "-r", (folders / "shared").text(), (folders / "copy").text()}});
  expect_refused(new_server(), other + Words{"--objects", (folders / "copy").text()}, "does not see");
  EXPECT_THAT(members(one), UnorderedElementsAre(one.address(), two.address()));
}

}  // namespace
}  // namespace hither::e2e
