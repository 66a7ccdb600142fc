// `hither status` and `hither top`.
#include <gmock/gmock.h>
#include <pty.h>
#include <sys/mount.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

struct Reports : EndToEnd {
  void SetUp() override {
    REQUIRE_ROOT();  // Others see the mounts of all the tests that are running.
    REQUIRE_FUSE();
  }

  std::string status() { return must_run(client().command({"status"})); }
};

TEST_F(Reports, StatusKnowsOfUnsentWorkAfterAPlainUmount) {
  start_server();
  const Path root = mount_client().root();
  put(root / "file", "sent");
  client().sync();
  EXPECT_THAT(status(), StartsWith("Safe: the server holds everything written to " + root.text()));
  server().signal(SIGSTOP);
  put(root / "file", "unsent");
  must(sys(umount(root)));
  EXPECT_THAT(status(), StartsWith("Not yet safe: " + root.text() + " (no longer mounted here) "));
  server().signal(SIGCONT);
  EXPECT_EQ(client().await_exit(), 0);
  EXPECT_EQ(status(), "Nothing is mounted.\n");
}

TEST_F(Reports, StatusSendsAUserOfAnothersMountToItsOwner) {
  start_server();
  mount_client();
  const Command of_guest = new_client(4321).command({"status"});
  EXPECT_EQ(must_run(of_guest), "Nothing is mounted.\n");
  const Path shared = mount_client({.flags = {"--allow-other"}}).root();
  EXPECT_THAT(must_run(of_guest), StartsWith("Unknown: " + shared.text() + " was mounted by another user"));
}

TEST_F(Reports, StatusAndTopKnowOfAnAgentFromOutsideItsRun) {
  start_server();
  new_client().join(server().invite());
  must_run(client().command({"agent", Client::kProfile}));
  const Path point = local_folder("points") / "work";
  const auto write = [&](const char* name) {
    must_run(client().command({"run", Client::kProfile, point.text(), "--", "mkdir", (point / name).text()}));
  };
  write("sent");
  EXPECT_THAT(must_run(client().command({"top", "--interval", "100ms"})),
              testing::AllOf(HasSubstr("the agent of 'far'"), ContainsRegex("\n  make +0.0 +- +1\n")));
  await("the agent's sending", [&] { return status() == "Nothing is mounted.\n"; });

  server().signal(SIGSTOP);
  const Descriptor log = must_open(local_folder("logs") / "run.log", O_WRONLY | O_CREAT);
  Process running(
      client().command({"run", Client::kProfile, point.text(), "--", "mkdir", (point / "unsent").text()}),
      log, log);
  await("the unsent change", [&] { return status().starts_with("Not yet safe: the agent of 'far' "); });
  server().signal(SIGCONT);
  EXPECT_EQ(running.wait(), 0);
}

TEST_F(Reports, TopInAPipePrintsOneSampleAndEnds) {
  start_server();
  const Path root = mount_client().root();
  for (int index = 0; index < 7; ++index) {
    make_folder(root / numbered("folder", index));
  }
  client().sync();
  const Command top = client().command({"top", root.text(), "--interval", "100ms"});
  // A call is counted just after its reply has left.
  await("the count", [&] { return testing::Value(must_run(top), ContainsRegex("\n  mkdir [^\n]* 7\n")); });
  const std::string text = must_run(top);
  EXPECT_THAT(text, StartsWith("Safe: "));
  EXPECT_THAT(text, ContainsRegex("\n  mkdir +0.0 +- +7\n"));
  EXPECT_THAT(text, Not(HasSubstr("\033")));
  EXPECT_EQ(text.find("operations/s"), text.rfind("operations/s"));

  const std::string json = must_run(client().command({"top", "--json", "-n", "2", "--interval", "100ms"}));
  EXPECT_EQ(std::ranges::count(json, '\n'), 2);
  EXPECT_THAT(fields_in(json, "mount_point"), ElementsAre(root.text(), root.text()));

  Command endless = client().command({"top", "-n", "0", "--interval", "100ms"});
  endless.words = Words{"bash", "-c", R"("$@" | head -n 1)", "bash"} + endless.words;
  EXPECT_THAT(must_run(endless), StartsWith("Safe: "));
}

TEST_F(Reports, TopOnATerminalRedrawsAndShowsWorkAsItHappens) {
  start_server();
  const Path root = mount_client().root();
  int ours = -1;
  int theirs = -1;
  const winsize size{.ws_row = 40, .ws_col = 200};
  must(sys(openpty(&ours, &theirs, nullptr, nullptr, &size)));
  const Descriptor screen(ours);
  const Descriptor terminal(theirs);
  Command command = client().command({"top", "--interval", "100ms"});
  command.environment.emplace_back("TERM=xterm");
  Process top(command, terminal, terminal);
  std::string shown;
  const auto read_until = [&](std::string_view wanted) {
    for (shown.clear(); !shown.contains(wanted);) {
      std::string block(kKiB, '\0');
      block.resize(static_cast<std::size_t>(must(sys(read(screen.get(), block.data(), block.size())))));
      shown += block;
    }
  };
  read_until("\033[J");
  EXPECT_THAT(shown, StartsWith("\033[H"));
  EXPECT_THAT(shown, Not(HasSubstr("symlink")));
  must(sys(symlink("target", root / "link")));
  read_until("  symlink ");
  EXPECT_THAT(shown, HasSubstr("\033[H"));
  top.signal(SIGINT);
  EXPECT_EQ(top.wait(), 128 + SIGINT);
}

TEST_F(Reports, TopSaysWhenThereIsNothingToShow) {
  expect_refusal(new_client().command({"top"}), "nothing is mounted");
  expect_refusal(client().command({"top", "--interval", "1ms"}), "out of range", 2);
  expect_sentence(client().command({"top", "/"}), "Hither mount");
}

}  // namespace
}  // namespace hither::e2e
