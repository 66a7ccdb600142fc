#include <gmock/gmock.h>
#include <sys/mount.h>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"
#include "e2e/wrong_clock.h"

namespace hither::e2e {
namespace {

using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;

class Doctor : public EndToEnd {
 protected:
  void SetUp() override {
    REQUIRE_ROOT();  // Others see the mounts of all the tests that are running.
    REQUIRE_FUSE();
    start_server();
    new_client().join(server().invite());
  }

  Command doctor() { return client().command({"doctor"}); }

  /// Just that check fails, with this finding and this advice.
  static void expect_failure(const Command& command, const std::string& check, const std::string& finding,
                             const std::string& advice) {
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 1);
    EXPECT_THAT(outcome.output,
                ContainsRegex("failed +" + check + " [^\n]*" + finding + "[^\n]*\n +-> [^\n]*" + advice));
    EXPECT_THAT(outcome.errors, HasSubstr("1 check failed")) << outcome.output;
  }

  static Command with(Command command, const Words& environment) {
    command.environment = command.environment + environment;
    return command;
  }

  Words clock_off_by(std::chrono::seconds error) {
    return WrongClock(local_folder(std::to_string(error.count())), error).environment();
  }

  Command with_clock_off_by(std::chrono::seconds error) { return with(doctor(), clock_off_by(error)); }

  /// Restarts the server that much later, and returns the environment of that day.
  Words let_pass(std::chrono::days time) {
    Words later = clock_off_by(time);
    server().stop();
    server().set_environment(later);
    server().start();
    return later;
  }
};

TEST_F(Doctor, FindsNothingWrongWithAWorkingMount) {
  client().mount();
  const std::string json = must_run(client().command({"doctor", "--json"}));
  EXPECT_THAT(fields_in(json, "check"), ElementsAre("fuse", "reach", "certificate", "clock", "transport",
                                                    "disk", "disk", "mount", "disk"));
  // This machine's disk may be nearly full, which is a warning.
  const Words statuses = fields_in(json, "status");
  for (const std::size_t index : {0U, 1U, 2U, 3U, 4U, 7U}) {
    EXPECT_EQ(statuses.at(index), "ok") << json;
  }
}

TEST_F(Doctor, TellsANewcomerToJoinAndRefusesAnUnknownName) {
  EXPECT_THAT(must_run(new_client().command({"doctor"})), ContainsRegex("warning +reach .*'hither join "));
  expect_refusal(client().command({"doctor", "near"}), "use one of: far");
}

TEST_F(Doctor, NoticesAServerThatIsDown) {
  server().stop();
  expect_failure(doctor(), "reach", server().address(), "'hither serve' is running");
}

TEST_F(Doctor, NoticesAnotherServerAtTheAddress) {
  server().stop();
  must_run({.words = {"rm", "-r", server().data().text()}});
  server().start();
  expect_failure(doctor(), "certificate", "not the one that invited", "new invitation");
}

TEST_F(Doctor, NoticesADamagedProfile) {
  put(client().profile(), "nonsense");
  expect_failure(doctor(), "certificate", "is damaged", "new invitation");
}

TEST_F(Doctor, TellsHowToRenewAnExpiredCertificate) {
  const Words later = let_pass(std::chrono::days(100));
  EXPECT_THAT(must_run(with(doctor(), later)),
              ContainsRegex("warning +certificate [^\n]*has expired[^\n]*\n +-> [^\n]*'hither ls far:/'"));
  must_run(with(client().command({"ls", "far:/"}), later));
  EXPECT_THAT(must_run(with(doctor(), later)), ContainsRegex("ok +certificate "));
}

TEST_F(Doctor, NoticesACertificateThatIsTooOldToRenew) {
  expect_failure(with(doctor(), let_pass(std::chrono::days(500))), "certificate", "expired", "invitation");
}

TEST_F(Doctor, NoticesThatTheClientIsRevoked) {
  const std::string clients = must_run(server().command({"client", "list", "--json"}));
  must_run(server().command({"client", "revoke", fields_in(clients, "id").at(0)}));
  expect_failure(doctor(), "certificate", "revoked", "invitation");
}

TEST_F(Doctor, NoticesThatQuicDoesNotGetThrough) {
  EXPECT_THAT(must_run(with(doctor(), {"HITHER_TRANSPORT=auto"})), HasSubstr("both TCP and QUIC"));
  server().stop();
  server().block_udp();
  server().start();
  EXPECT_THAT(must_run(with(doctor(), {"HITHER_TRANSPORT=auto"})), ContainsRegex("warning +transport "));
  EXPECT_THAT(must_run(with(doctor(), {"HITHER_TRANSPORT=tcp"})), ContainsRegex("ok +transport "));
  expect_failure(with(doctor(), {"HITHER_TRANSPORT=quic"}), "transport", "QUIC does not",
                 "open UDP on the way to " + server().address());
}

TEST_F(Doctor, NoticesAWrongClockWhicheverWay) {
  using namespace std::chrono_literals;
  EXPECT_THAT(must_run(with_clock_off_by(100s)),
              ContainsRegex("warning +clock [^\n]* ahead of the server's"));
  expect_failure(with_clock_off_by(-3h), "clock", "3h behind", "set the clocks");
  expect_failure(with_clock_off_by(-240h), "clock", "days from", "set the clocks");
}

TEST_F(Doctor, NoticesAFullDiskUnderTheJournal) {
  make_folder(client().state());
  must(sys(mount("tmpfs", client().state(), "tmpfs", 0, "size=1m")));
  expect_failure(doctor(), "disk", "1.0 MiB free", "XDG_STATE_HOME");
  must(sys(mount(nullptr, client().state(), nullptr, MS_REMOUNT | MS_RDONLY, nullptr)));
  expect_failure(doctor(), "disk", "Read-only", "XDG_STATE_HOME");
}

TEST_F(Doctor, NoticesAFullVolume) {
  must_run(server().command({"quota", "set", "default", "--bytes", "1MiB"}));
  client().mount();
  EXPECT_THAT(must_run(doctor()), ContainsRegex("ok +disk [^\n]*1.0 MiB free in the volume"));
  put(client().root() / "file", random_bytes(kMiB));
  client().sync();
  expect_failure(doctor(), "disk", "0 B free in the volume", "raise the quota");
}

TEST_F(Doctor, NoticesAMountThatHasDied) {
  client().mount();
  client().kill();
  expect_failure(doctor(), "mount", "has died", "hither mount far");
}

TEST_F(Doctor, NoticesAJournalThatWasLeftBehind) {
  client().mount();
  server().stop();
  client().kill();
  must(sys(umount2(client().root(), MNT_DETACH)));
  server().start();
  EXPECT_THAT(must_run(doctor()),
              ContainsRegex("warning +mount +an earlier mount may have left unsent work"));
}

TEST_F(Doctor, NoticesThatFuseCannotBeUsed) {
  client().launch_with(
      {"unshare", "--mount", "sh", "-ec", R"(mount --bind /dev/null /dev/fuse; exec "$@")", "sh"});
  expect_failure(doctor(), "fuse", "/dev/fuse", "hither run");
  client().launch_with({"setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"});
  expect_failure(doctor(), "fuse", "privilege to mount", "SYS_ADMIN");
}

}  // namespace
}  // namespace hither::e2e
