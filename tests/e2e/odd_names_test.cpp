// Names that would forge a line or steer a terminal stay text, wherever they are shown.
#include <gmock/gmock.h>

#include "e2e/fixtures.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;

const std::string kName = "a\nforged\x1b[2J\r\u009b\x7f\xff";
constexpr const char* kAsText = R"(a\x0aforged\x1b[2J\x0d\xc2\x9b\x7f\xff)";

/// It shows the name, and nothing of it but plain characters on one line.
void expect_text(const std::string& shown) {
  EXPECT_THAT(shown, HasSubstr("forged"));
  EXPECT_THAT(shown, testing::Not(HasSubstr("\nforged")));
  EXPECT_THAT(shown, testing::MatchesRegex("([ -~\n]|\uFFFD)*"));
}

/// As text and as JSON.
void expect_listing(Command command) {
  SCOPED_TRACE(testing::PrintToString(command.words));
  const Outcome text = run(command);
  expect_text(text.output + text.errors);
  EXPECT_THAT(text.output, HasSubstr(kAsText));
  command.words.emplace_back("--json");
  expect_text(run(command).output);
}

using OddNames = WithFuse;

TEST_F(OddNames, StayTextInListings) {
  start_server();
  const Client& user = mount_client();
  const Path folder = user.root() / kName;
  make_folder(folder);
  expect_listing(server().command({"quota", "set", "default:/" + kName, "--inodes", "10"}));
  must_run(user.command({"snapshot", "create", user.root().text(), "before"}));
  must(sys(symlink(kName.c_str(), folder / "link")));
  must_run(user.command({"snapshot", "create", folder.text(), kName}));
  expect_listing(user.command({"ls", "far:/"}));
  expect_listing(user.command({"ls", "-l", "-R", "far:/"}));
  expect_listing(user.command({"stat", "far:/" + kName + "/link"}));
  expect_listing(user.command({"snapshot", "list", folder.text()}));
  expect_listing(user.command({"snapshot", "diff", user.root().text(), "before"}));
  expect_text(must_run(user.command({"snapshot", "restore", folder.text(), kName})));
}

TEST_F(OddNames, StayTextInAWatch) {
  start_server();
  const Client& user = mount_client();
  for (const Words& flags : {Words{}, Words{"--json"}}) {
    const Path output = local_folder(numbered("watch", static_cast<int>(flags.size()))) / "output";
    const Descriptor file = must_open(output, O_WRONLY | O_CREAT);
    const Process watching(user.command(Words{"watch", user.root().text()} + flags), file, file);
    await("the watch", [&] { return get(output).contains("ready"); });
    make_folder(user.root() / kName);
    user.sync();
    must(sys(rename(user.root() / kName, user.root() / numbered("last", static_cast<int>(flags.size())))));
    await("the events", [&] { return get(output).contains("last"); });
    expect_text(get(output));
  }
}

TEST_F(OddNames, StayTextInMessages) {
  start_server();
  const Client& user = mount_client();
  const std::string missing = (user.root() / kName).text();
  for (const Words& words : std::vector<Words>{{"warm", missing},
                                               {"clone", missing, missing + "2"},
                                               {"stat", "far:/" + kName},
                                               {"get", "far:/" + kName, "-"},
                                               {"put", missing, "far:/file"},
                                               {"snapshot", "delete", user.root().text(), kName},
                                               {"status", "/" + kName},
                                               {"unmount", "/" + kName},
                                               {"audit", "--data", "/" + kName},
                                               {"top", "--interval", kName},
                                               {kName}}) {
    SCOPED_TRACE(testing::PrintToString(words));
    const Outcome outcome = run(user.command(words));
    EXPECT_NE(outcome.status, 0);
    expect_text(outcome.errors);
  }
}

TEST_F(OddNames, StayTextInConflictsAndLogs) {
  start_server();
  new_client().join(server().invite({"--name", "laptop"}));
  client().mount();
  const Path ours = client().root() / kName;
  const Path theirs = mount_client().root() / kName;
  put(ours, "base");
  client().sync();
  server().kill();
  put(ours, "ours");
  client().kill();
  server().start();
  must_run(server().command({"client", "release", "laptop"}));
  put(theirs, "theirs");
  client(1).sync();
  client().mount();
  expect_listing(client().command({"status", client().root().text()}));
  expect_text(run(client().command({"sync", client().root().text()})).errors);
  expect_text(client().log());
  expect_text(server().log());
}

TEST_F(OddNames, StayTextInAMountPoint) {
  REQUIRE_ROOT();  // Others see the mounts of all the tests that are running.
  start_server();
  new_client().join(server().invite());
  const Path point = local_folder(kName);
  must_run(client().command({"mount", Client::kProfile, point.text()}));
  expect_listing(client().command({"status"}));
  expect_listing(client().command({"top", "--interval", "100ms"}));
  expect_listing(client().command({"doctor"}));
  must_run(client().command({"unmount", point.text()}));
  expect_text(get(client().state() / "hither/logs/mount-far.log"));
}

TEST_F(OddNames, StayTextInAReportOfDamage) {
  start_server();
  put(mount_client().root() / kName, random_bytes(kMiB));
  client().unmount();
  damage_files_over(kMiB / 2, server().data() / "volumes/default/objects");
  expect_listing(server().command({"fsck", "--verify-data"}));
  expect_text(server().log());
  server().stop();
}

}  // namespace
}  // namespace hither::e2e
