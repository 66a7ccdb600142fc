// `hither audit`, on the log of a real server.
#include <gmock/gmock.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

class Audit : public WithFuse {
 protected:
  void SetUp() override {
    REQUIRE_FUSE();
    start_server();
    new_client().join(server().invite({"--name", "laptop"}));
    client().mount();
  }

  /// Returns once the log has it.
  void make(const std::string& path) {
    make_folder(client().root() / path);
    client().sync();
    await("the event", [&] { return !paths({"--event", "change.create", "--path", path}).empty(); });
  }

  Words paths(const Words& flags) {
    return fields_in(must_run(server().command(Words{"audit", "--json"} + flags)), "path");
  }

  Path log() { return server().data() / "audit/audit.jsonl"; }
};

TEST_F(Audit, FiltersByEventClientVolumePathAndTime) {
  for (const char* path : {"a", "a/b", "ab"}) {
    make(path);
  }
  must(sys(rename(client().root() / "a/b", client().root() / "c")));
  make("d");
  EXPECT_THAT(paths({"--event", "change"}), ElementsAre("/a", "/a/b", "/ab", "/c", "/d"));
  EXPECT_THAT(paths({"--event", "change", "--path", "a/"}), ElementsAre("/a", "/a/b", "/c"));
  EXPECT_THAT(paths({"--event", "change.rename,enrol.join", "--client", "laptop"}), ElementsAre("/", "/c"));
  EXPECT_THAT(paths({"--event", "change", "--last", "2", "--volume", "default", "--since", "1h ago"}),
              ElementsAre("/c", "/d"));
  for (const Words& flags :
       std::vector<Words>{{"--client", "other"}, {"--volume", "other"}, {"--until", "1h ago"}}) {
    EXPECT_THAT(paths(flags), IsEmpty()) << flags.front();
  }
  server().stop();
  EXPECT_THAT(must_run(server().command({"audit", "-n", "1"})),
              testing::MatchesRegex("[-0-9 :]+server.stop\n"));
  client().kill();
}

TEST_F(Audit, FollowsAcrossARotationByAnotherProgram) {
  make("before");
  const Path output = local_folder("follower") / "output";
  const Descriptor file = must_open(output, O_WRONLY | O_CREAT);
  const Process following(server().command({"audit", "--follow", "--json", "--event", "change"}), file, file);
  await("the first event", [&] { return get(output).contains("before"); });
  must(sys(rename(log(), Path(log().text() + ".1"))));
  make("between");
  server().signal(SIGHUP);
  await("the new file", [&] { return exists(log()); });
  make("after");
  await("the last event", [&] { return get(output).contains("after"); });
  EXPECT_THAT(fields_in(get(output), "path"), ElementsAre("/before", "/between", "/after"));
  EXPECT_THAT(get(log()), testing::AllOf(HasSubstr("/after"), testing::Not(HasSubstr("/before"))));

  Command piped = server().command({"audit", "--follow"});
  piped.words = Words{"bash", "-o", "pipefail", "-c", R"("$@" | head -n 1)", "bash"} + piped.words;
  EXPECT_EQ(std::ranges::count(run(piped).output, '\n'), 1);
}

TEST_F(Audit, ANameCannotForgeALineOrAField) {
  const std::string name = "a\n\x1b[2J\xff\" client=other";
  make(name);
  const Words listing{"audit", "--event", "change.create", "--path", name};
  EXPECT_THAT(must_run(server().command(listing)),
              testing::EndsWith(R"( path="/a\x0a\x1b[2J\xff\x22 client=other")"
                                "\n"));
  EXPECT_THAT(must_run(server().command(listing + Words{"--json"})),
              HasSubstr(R"("path_hex":")" + to_hex("/" + name)));
  EXPECT_THAT(get(log()), testing::MatchesRegex("(\\{[ -~]*\\}\n)*"));
}

TEST_F(Audit, SaysWhatItLeavesOut) {
  put(Path(log().text() + ".2.gz"), "packed");
  put(Path(log().text() + ".1"),
      R"({"time":"2020-03-01T00:00:01.000000Z","event":"audit.dropped","count":7,"since":"then"})"
      "\n{\"time\n");
  const Outcome outcome = run(server().command({"audit", "--event", "conflict"}));
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.output, "");
  for (const char* gap : {"dropped 7 events", "1 damaged line", "1 compressed file"}) {
    EXPECT_THAT(outcome.errors, HasSubstr(gap));
  }
}

TEST_F(Audit, RefusesWhatItCannotMean) {
  expect_refusal(server().command({"audit", "--event", "changes"}), "'changes' is not an event", 2);
  expect_refusal(server().command({"audit", "--since", "now", "--until", "1h ago"}), "later than", 2);
  expect_refusal(client().command({"audit", "--data", local_folder("empty").text()}), "has no audit log");
}

}  // namespace
}  // namespace hither::e2e
