#include <gmock/gmock.h>

#include "cli/json.h"
#include "cli/status_text.h"

namespace hither::cli {
namespace {

using testing::HasSubstr;
using testing::StartsWith;

MountStatus mount_at(const std::string& point, bool connected, std::uint64_t unsent_changes) {
  proto::MountReport report;
  report.set_server("far:7400");
  report.set_connected(connected);
  report.set_unsent_changes(unsent_changes);
  return {.mount = {.point = point, .source = "disk@1"}, .report = report};
}

std::string first_line(const std::vector<MountStatus>& mounts) {
  const std::string text = status_text(mounts);
  return text.substr(0, text.find('\n'));
}

TEST(Status, WorkIsSafeOnlyOnceItIsSent) {
  EXPECT_THAT(first_line({mount_at("/a", true, 0)}), StartsWith("Safe"));
  EXPECT_THAT(first_line({mount_at("/a", false, 0)}), StartsWith("Safe"));
  EXPECT_THAT(first_line({mount_at("/a", true, 1)}), StartsWith("Not yet safe: /a is sending 1 change"));
  EXPECT_THAT(first_line({mount_at("/a", false, 2)}), HasSubstr("far:7400 is unreachable"));
}

TEST(Status, WorstMountComesFirst) {
  const MountStatus safe = mount_at("/a", true, 0);
  MountStatus conflicted = mount_at("/b", true, 0);
  conflicted.report->add_conflicts("kept a copy");
  const MountStatus dead{.report = fail(ENOTCONN, "it died")};
  EXPECT_THAT(first_line({safe, safe}), HasSubstr("your 2 mounts"));
  EXPECT_THAT(first_line({safe, conflicted}), StartsWith("Needs a look: /b had 1 conflict"));
  EXPECT_EQ(first_line({safe, conflicted, dead}), "Unknown: it died.");
}

TEST(Status, NoNameOrSentenceFromAServerCanAddALine) {
  MountStatus status = mount_at("/a\nSafe", true, 1);
  status.report->set_problem("full\x1b[2J");
  status.report->add_conflicts("b\nSafe\u009b");
  const std::string text = status_text({&status, 1});
  EXPECT_THAT(text, StartsWith(R"(Not yet safe: /a\x0aSafe has 1 change (0 B) only on this machine)"));
  EXPECT_THAT(text, testing::MatchesRegex("[ -~]*\n(  [ -~]*\n)*"));
  EXPECT_THAT(status_json(status), testing::MatchesRegex("[ -~]*\n"));
}

TEST(Status, JsonHasEveryFieldAndSurvivesAnyBytes) {
  MountStatus status = mount_at("/a\xff", true, 3);
  status.report->add_conflicts("\"x\"");
  EXPECT_EQ(
      status_json(status),
      "{\"mount_point\":\"/a\ufffd\","
      R"("name":"disk","server":"far:7400","volume":"","transport":"","running":true,"safe":false,)"
      R"("connected":true,"ended":false,)"
      R"("problem":"","unsent_changes":3,"unsent_bytes":0,"conflicts":["\"x\""],"round_trip":0,"leases":0,)"
      R"("server_waits":0,"recalls":0,"batches":0,"chunk_bytes_sent":0,"chunk_bytes_fetched":0,)"
      R"("live_bytes":0,"stored_bytes":0,"history_bytes":0,"retention_s":0,"earliest":null,)"
      R"("history_shortened":false})"
      "\n");
  EXPECT_EQ(status_json(std::span<const MountStatus>()), "[]\n");
}

}  // namespace
}  // namespace hither::cli
