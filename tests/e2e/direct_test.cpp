// Mounts of a server whose objects are in Ceph's gateway, with the mock in between. The gateway takes seconds
// to start, so each test tells a longer story.

#include <gmock/gmock.h>

#include <future>

#include "e2e/fixtures.h"
#include "support/s3_faults.h"

namespace hither::e2e {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

constexpr std::size_t kLarge = 48 * kMiB;
const S3Requests kOfServer{.caller = S3Caller::kServer};
const S3Requests kOfClients{.caller = S3Caller::kClient};

class Bucket : public WithFuse {
 protected:
  void start_on_bucket(const Words& server_flags = {}) {
    gateway_ = std::make_unique<S3Gateway>();
    faults_ = std::make_unique<S3Faults>(*gateway_);
    Server& made = new_server(Words{"--objects", S3Gateway::url()} + server_flags);
    made.set_environment(faults_->environment());
    made.start();
  }

  Client& mount(const Words& invitation_flags) {
    Client& made = new_client();
    made.join(server().invite(invitation_flags));
    made.mount();
    return made;
  }

  static void write_durably(const Path& path, std::string_view bytes) {
    const Descriptor file = must_open(path, O_WRONLY | O_CREAT | O_TRUNC);
    put(file, 0, bytes);
    must(sys(fsync(file.get())));
  }

  /// Until so many more requests have failed.
  void await_failures(std::uint64_t count) {
    const std::uint64_t enough = faults_->spoilt() + count;
    await("failed requests", [&] { return faults_->spoilt() >= enough; });
  }

  std::unique_ptr<S3Gateway> gateway_;
  std::unique_ptr<S3Faults> faults_;
};

TEST_F(Bucket, BulkSkipsTheServerAndFallsBackOnIt) {
  start_on_bucket();
  const std::string bytes = random_bytes(kLarge);
  write_durably(mount_client().root() / "large", bytes);
  EXPECT_EQ(summary(get(mount_client().root() / "large")), summary(bytes));
  EXPECT_GT(faults_->bytes({.method = "PUT", .caller = S3Caller::kClient}), kLarge - kMiB);
  EXPECT_GT(faults_->bytes({.method = "GET", .caller = S3Caller::kClient}), kLarge * 3 / 4);
  EXPECT_LT(faults_->count({.method = "GET", .caller = S3Caller::kClient}), 30U);
  // The server checks the first chunk, whose first frames it is asked for.
  EXPECT_LT(faults_->bytes(kOfServer), kLarge / 3);

  const std::uint64_t before_small = faults_->count(kOfClients);
  write_durably(client(0).root() / "small", "small");
  EXPECT_EQ(get(client(1).root() / "small"), "small");
  EXPECT_EQ(faults_->count(kOfClients), before_small);

  // Refused in the middle of things, and then black-holed from the start.
  note_progress();
  faults_->inject(S3Fault::kAccessDenied, S3Faults::kAlways, kOfClients);
  const std::string refused = random_bytes(8 * kMiB, 2);
  write_durably(client(0).root() / "refused", refused);
  EXPECT_EQ(summary(get(client(1).root() / "refused")), summary(refused));
  EXPECT_THAT(client(0).log(), HasSubstr("go through the server"));
  EXPECT_THAT(client(0).log(), testing::Not(HasSubstr("Signature")));
  faults_->heal();
  faults_->inject(S3Fault::kStall, S3Faults::kAlways, kOfClients);
  EXPECT_EQ(summary(get(mount_client().root() / "refused")), summary(refused));
  faults_->heal();

  // A byte of one of the large file's objects changes.
  note_progress();
  const std::vector<std::string> keys = gateway_->list();
  const auto key = std::ranges::find_if(keys, [&](const std::string& one) {
    return gateway_->read(one).contains(bytes.substr(kLarge / 2, 16));
  });
  ASSERT_NE(key, keys.end());
  const std::string original = gateway_->read(*key);
  std::string changed = original;
  changed[changed.size() / 2] ^= 1;
  gateway_->write(*key, changed);
  const Descriptor tampered = must_open(mount_client().root() / "large", O_RDONLY);
  std::string buffer(kMiB, '\0');
  Result<std::int64_t> got = 1;
  while (got && *got != 0) {
    got = sys(read(tampered.get(), buffer.data(), buffer.size()));
  }
  EXPECT_ERRNO(got, EIO);
  EXPECT_THAT(run(server().command({"fsck"})).output, HasSubstr("/large"));
  gateway_->write(*key, original);
  must_run(server().command({"fsck", "--verify-data"}));
  EXPECT_EQ(summary(get(client(3).root() / "large")), summary(bytes));
}

TEST_F(Bucket, OutagePausesProgramsAndLosesNothing) {
  start_on_bucket(kShortLease);
  const Path first = mount_client().root();
  const Path second = mount_client().root();
  const std::size_t objects_before = gateway_->list().size();
  const Path local = local_folder("local");
  must_run({.words = {"tar", "-C", "/usr/include", "-cf", (local / "tree.tar").text(), "linux"}});
  must_run({.words = {"tar", "-C", first.text(), "-xf", (local / "tree.tar").text()}});
  client(0).sync();
  EXPECT_LT(gateway_->list().size() - objects_before, 20U);
  const std::uint64_t reads_before = faults_->count({.method = "GET"});
  must_run({.words = {"diff", "-r", "/usr/include/linux", (second / "linux").text()}});
  EXPECT_LT(faults_->count({.method = "GET"}) - reads_before, 100U);

  note_progress();
  const std::string large = random_bytes(4 * kMiB);
  write_durably(first / "cold", "cold");
  put(local / "published", large + "published");
  faults_->go_down();
  put(first / "recalled", "unsent");
  std::vector<std::future<void>> programs;
  const auto start = [&](const std::function<void()>& program) {
    programs.push_back(std::async(std::launch::async, program));
  };
  start([&] { write_durably(first / "small", "small"); });
  start([&] { write_durably(first / "large", large); });
  start([&] { EXPECT_EQ(get(second / "recalled"), "unsent"); });
  start([&] { EXPECT_EQ(get(second / "cold"), "cold"); });
  start([&] { must_run(client(1).command({"put", (local / "published").text(), "far:/published"})); });
  await_failures(5);
  // Longer than both the lease and the store's own retries.
  EXPECT_EQ(programs.front().wait_for(5s), std::future_status::timeout);
  faults_->heal();
  for (std::future<void>& program : programs) {
    program.get();
  }
  EXPECT_THAT(names_in(second),
              testing::ElementsAre("cold", "large", "linux", "published", "recalled", "small"));
  EXPECT_EQ(summary(get(second / "large")), summary(large));
  EXPECT_THAT(server().log(), testing::Not(HasSubstr("taking leases")));
  must_run(server().command({"gc", "--grace", "0s"}));
  must_run(server().command({"fsck", "--verify-data"}));

  note_progress();
  faults_->go_down();
  put(first / "last", "last");
  await_failures(2);
  server().stop();
  faults_->heal();
  server().start();
  client(0).sync();
  EXPECT_EQ(get(second / "last"), "last");
}

TEST_F(Bucket, OnlyClientsThatMayReadEverythingReachIt) {
  const Path config = local_folder("etc") / "server.toml";
  put(config, "[[policy.rule]]\npath = '/secret'\nclient = 'guest'\naccess = 'deny'\n");
  start_on_bucket({"--config", config.text()});
  const std::string bytes = random_bytes(16 * kMiB);
  Client& owner = mount({});
  make_folder(owner.root() / "team");
  write_durably(owner.root() / "team/large", bytes);
  owner.unmount();
  const std::uint64_t of_owner = faults_->count(kOfClients);
  EXPECT_GT(faults_->count({.method = "PUT", .caller = S3Caller::kClient}), 0U);

  const Path confined = mount({"--path", "/team"}).root();
  const Path guest = mount({"--name", "guest"}).root() / "team";
  EXPECT_EQ(summary(get(confined / "large")), summary(bytes));
  EXPECT_EQ(summary(get(guest / "large")), summary(bytes));
  write_durably(confined / "first", random_bytes(4 * kMiB, 2));
  write_durably(guest / "second", random_bytes(4 * kMiB, 3));
  EXPECT_EQ(summary(get(guest / "first")), summary(random_bytes(4 * kMiB, 2)));
  EXPECT_EQ(summary(get(confined / "second")), summary(random_bytes(4 * kMiB, 3)));
  EXPECT_EQ(faults_->count(kOfClients), of_owner);

  note_progress();
  EXPECT_EQ(summary(get(mount({"--read-only"}).root() / "team/large")), summary(bytes));
  EXPECT_GT(faults_->bytes({.method = "GET", .caller = S3Caller::kClient}), kMiB);
}

}  // namespace
}  // namespace hither::e2e
